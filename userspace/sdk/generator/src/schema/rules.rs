//! What a schema may say.

use super::{
    document::{Fault, Node},
    item::Item,
    Constraints, Field, Hardware, Schema,
};

/// With these, an object's table is still set up in one batch.
const MAX_FIELDS: usize = 256;
const VERTICALS: [&str; 8] = [
    "Video", "Edge", "Network", "Finance", "Science", "Compute", "System", "Storage",
];

/// `warnings` gets what is valid, but is probably not what was meant.
pub fn check(root: &Node, warnings: &mut Vec<Fault>) -> Result<Schema, Fault> {
    // `$schema` is for editors.
    let root = Item::root(root).only(&["catalogue", "schema", "hardware", "$schema"])?;
    let catalogue = root.required("catalogue")?.only(&[
        "vertical",
        "field",
        "object",
        "version",
        "author",
        "license",
        "description",
    ])?;
    let text = |key| catalogue.optional(key, |item| item.text());
    let body = root.required("schema")?;
    let body = body.only(&["delta_fields", "operations", "constraints"])?;
    let fields = fields(&body.required("delta_fields")?)?;

    let operations = body.required("operations")?;
    let operations = operations.only(&["accumulate", "reconstruct", "rollback"])?;
    let timed = ["enabled", "latency_cycles"];
    let cycles = |item: &Item| item.optional("latency_cycles", |item| item.whole(0..=u32::MAX));
    let accumulate = operations.required("accumulate")?.only(&timed)?;
    let enabled = accumulate.required("enabled")?;
    if !enabled.truth()? {
        return enabled.must_be("true");
    }
    let reconstruct = operations.optional("reconstruct", |item| {
        let item = item.only(&timed)?;
        let enabled = item.optional("enabled", |item| item.truth())?;
        Ok((enabled, cycles(&item)?))
    })?;
    let (reconstruct, reconstruct_cycles) = reconstruct.unwrap_or_default();
    let hardware = root.optional("hardware", |item| hardware(item, &fields))?;

    Ok(Schema {
        vertical: catalogue.required("vertical")?.choice(&VERTICALS)?,
        area: capitalized(&catalogue.required("field")?)?,
        object: capitalized(&catalogue.required("object")?)?,
        version: version(&catalogue.required("version")?)?,
        author: text("author")?,
        license: text("license")?,
        description: text("description")?,
        accumulate_cycles: cycles(&accumulate)?,
        reconstruct: reconstruct.unwrap_or(true),
        reconstruct_cycles,
        history_depth: operations
            .optional("rollback", |item| history_depth(item, warnings))?
            .flatten(),
        constraints: body
            .optional("constraints", constraints)?
            .unwrap_or_default(),
        hardware: hardware.unwrap_or_default(),
        fields,
    })
}

fn capitalized(item: &Item) -> Result<String, Fault> {
    let name = item.text()?;
    let valid = name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_uppercase())
        && name.chars().all(|c| c.is_ascii_alphanumeric());
    match valid {
        true => Ok(name),
        false => item.must_be("a capital and then letters and digits, at most 64 in all"),
    }
}

fn version(item: &Item) -> Result<semver::Version, Fault> {
    let version = item.text()?.parse();
    version.or_else(|_| item.must_be("a semantic version such as 1.0.0"))
}

fn fields(item: &Item) -> Result<Vec<Field>, Fault> {
    let entries = item.entries()?;
    if !(1..=MAX_FIELDS).contains(&entries.len()) {
        let count = entries.len();
        return item.refuse(format!("must have 1 to {MAX_FIELDS} fields, not {count}"));
    }
    entries.into_iter().map(field).collect()
}

fn field((name, item): (&str, Item)) -> Result<Field, Fault> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    if !name.starts_with(|c: char| c.is_ascii_lowercase()) || !name.chars().all(allowed) {
        let rule = "use a lower-case letter, and then those, digits and `_`";
        return item.refuse(format!("is not a valid name: {rule}"));
    }
    let item = item.only(&["type", "width", "encoding", "compression", "default_value"])?;
    let kinds = ["delta_stream", "bitmask_delta", "parameter_delta"];
    let encodings = ["raw", "rle", "spatiotemporal_4x4x4"];
    item.optional("encoding", |item| item.choice(&encodings))?;
    item.optional("compression", |item| item.choice(&["none", "xor", "rle"]))?;
    let width = width(&item.required("width")?)?;
    let default = item.optional("default_value", |item| item.bits(width))?;
    Ok(Field {
        name: name.into(),
        kind: item.required("type")?.choice(&kinds)?,
        width,
        default: default.unwrap_or_default(),
    })
}

fn width(item: &Item) -> Result<u32, Fault> {
    match item.whole(8..=256) {
        Ok(width) if width.is_power_of_two() => Ok(width),
        _ => item.must_be("8, 16, 32, 64, 128 or 256"),
    }
}

fn history_depth(item: Item, warnings: &mut Vec<Fault>) -> Result<Option<u32>, Fault> {
    let item = item.only(&["enabled", "history_depth"])?;
    let depth = |item: Item| item.whole(1..=65_536);
    let enabled = item.optional("enabled", |item| item.truth())?;
    if enabled.is_none() {
        let cure = "add `enabled: true`, or `enabled: false`";
        warnings.push(item.fault(format!("lacks `enabled`, so there is no rollback: {cure}")));
    }
    match enabled {
        Some(true) => depth(item.required("history_depth")?).map(Some),
        _ => item.optional("history_depth", depth).map(|_| None),
    }
}

fn constraints(item: Item) -> Result<Constraints, Fault> {
    let keys = [
        "max_memory_mb",
        "max_power_mw",
        "update_latency_ms",
        "target_frequency_mhz",
    ];
    let item = item.only(&keys)?;
    let [memory, power, latency, frequency] = keys.map(|key| item.optional(key, |n| n.number()));
    Ok(Constraints {
        max_memory_mb: memory?,
        max_power_mw: power?,
        update_latency_ms: latency?,
        target_frequency_mhz: frequency?,
    })
}

fn hardware(item: Item, fields: &[Field]) -> Result<Hardware, Fault> {
    let item = item.only(&["target_device", "rtl_params", "synthesis_options"])?;
    let mut hardware = Hardware {
        target_device: item.optional("target_device", |item| item.text())?,
        ..Hardware::default()
    };
    item.optional("rtl_params", |item| {
        let item = item.only(&["DATA_WIDTH", "ENABLE_PARALLEL", "CLOCK_DOMAIN"])?;
        hardware.data_width = item.optional("DATA_WIDTH", |item| data_width(&item, fields))?;
        hardware.enable_parallel = item.optional("ENABLE_PARALLEL", |item| item.truth())?;
        hardware.clock_domain = item.optional("CLOCK_DOMAIN", |item| item.text())?;
        Ok(())
    })?;
    item.optional("synthesis_options", |item| {
        let item = item.only(&["optimization_goal", "timing_constraints"])?;
        let goal = |item: Item| item.choice(&["area", "speed", "power"]);
        hardware.optimization_goal = item.optional("optimization_goal", goal)?;
        let timing = item.optional("timing_constraints", |item| item.entries())?;
        let scalar = |(key, item): (&str, Item)| Some((key.into(), item.text().ok()?));
        hardware.timing_constraints = timing.into_iter().flatten().filter_map(scalar).collect();
        Ok(())
    })?;
    Ok(hardware)
}

fn data_width(item: &Item, fields: &[Field]) -> Result<u32, Fault> {
    let bits = width(item)?;
    match fields.iter().find(|field| field.width != bits) {
        Some(Field { name, width, .. }) => item.refuse(format!(
            "is {bits}, but the field `{name}` has {width} bits: make them equal"
        )),
        None => Ok(bits),
    }
}
