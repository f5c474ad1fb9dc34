//! A schema, for a person to read.

use crate::{layout::Layout, render::long_hex, schema::Schema, text::one_line};
use std::fmt::Display;

pub fn describe(schema: &Schema) -> String {
    fn shown(value: Option<impl Display>) -> Option<String> {
        value.map(|value| one_line(&value.to_string()))
    }
    let (layout, limits, hardware) = (Layout::of(schema), &schema.constraints, &schema.hardware);
    let mut operations = String::from("load, accumulate, swap");
    if schema.reconstruct {
        operations += ", reconstruct";
    }
    if let Some(depth) = schema.history_depth {
        operations += &format!(", rollback ({depth} steps)");
    }
    let table = format!(
        "{} contexts, layout {:#018x}",
        layout.contexts, layout.header[2]
    );
    let facts = [
        ("object", Some(schema.title())),
        ("version", shown(Some(&schema.version))),
        ("package", Some(schema.package())),
        ("description", shown(schema.description.as_ref())),
        ("author", shown(schema.author.as_ref())),
        ("license", shown(schema.license.as_ref())),
        ("operations", Some(operations)),
        ("accumulate cycles", shown(schema.accumulate_cycles)),
        ("reconstruct cycles", shown(schema.reconstruct_cycles)),
        ("max memory, MB", shown(limits.max_memory_mb)),
        ("max power, mW", shown(limits.max_power_mw)),
        ("update latency, ms", shown(limits.update_latency_ms)),
        ("frequency, MHz", shown(limits.target_frequency_mhz)),
        ("target device", shown(hardware.target_device.as_ref())),
        ("data width", shown(hardware.data_width)),
        ("parallel", shown(hardware.enable_parallel)),
        ("clock domain", shown(hardware.clock_domain.as_ref())),
        ("optimize for", shown(hardware.optimization_goal)),
        ("table", Some(table)),
    ];
    let facts = facts
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)));
    let timing = hardware.timing_constraints.iter();
    let timing = timing.map(|(key, value)| ("timing", one_line(&format!("{key} = {value}"))));
    let fields = layout.places.iter().map(|&(field, stamp)| {
        let contexts = match field.words() {
            1 => format!("context {}", stamp + 1),
            words => format!("contexts {} to {}", stamp + 1, stamp + words),
        };
        let (name, kind, default) = (&field.name, field.kind, long_hex(&field.default));
        let text = format!(
            "{name}: {} bits, {kind}, default {default}, {contexts}",
            field.width
        );
        ("field", text)
    });
    let lines = facts.chain(timing).chain(fields);
    let lines: Vec<_> = lines
        .map(|(key, value)| format!("{key:20}{value}"))
        .collect();
    lines.join("\n")
}
