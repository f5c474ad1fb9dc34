//! A schema, once it has been found valid.

mod document;
mod item;
mod rules;

use crate::{names, Failure};
use anyhow::{anyhow, Context};
use document::Fault;
use std::{fs::File, io::Read, path::Path};

const MAX_BYTES: u64 = 1 << 20;

/// A value of up to 256 bits, with its least significant word first.
pub type Words = [u64; 4];

pub struct Schema {
    pub vertical: &'static str,
    /// The catalogue's `field`: a field of work, not one of the object's.
    pub area: String,
    pub object: String,
    pub version: semver::Version,
    /// These three are the user's text, and may hold anything.
    pub author: Option<String>,
    pub license: Option<String>,
    pub description: Option<String>,
    /// In the order of the file.
    pub fields: Vec<Field>,
    pub accumulate_cycles: Option<u32>,
    pub reconstruct: bool,
    pub reconstruct_cycles: Option<u32>,
    /// How many steps can be taken back, if rollback is enabled.
    pub history_depth: Option<u32>,
    pub constraints: Constraints,
    pub hardware: Hardware,
}

pub struct Field {
    pub name: String,
    pub kind: &'static str,
    pub width: u32,
    pub default: Words,
}

#[derive(Default)]
pub struct Constraints {
    pub max_memory_mb: Option<f64>,
    pub max_power_mw: Option<f64>,
    pub update_latency_ms: Option<f64>,
    pub target_frequency_mhz: Option<f64>,
}

/// Its strings are the user's text, and may hold anything.
#[derive(Default)]
pub struct Hardware {
    pub target_device: Option<String>,
    /// If it is given, every field has this width.
    pub data_width: Option<u32>,
    pub enable_parallel: Option<bool>,
    pub clock_domain: Option<String>,
    pub optimization_goal: Option<&'static str>,
    /// Those whose values are scalars.
    pub timing_constraints: Vec<(String, String)>,
}

impl Schema {
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {path:?}"))
            .map_err(Failure::File)?;
        let is_json = path
            .extension()
            .is_some_and(|end| end.eq_ignore_ascii_case("json"));
        let root = match bytes.len() as u64 {
            ..=MAX_BYTES => document::parse(&bytes, is_json),
            _ => document::fault(1, "a schema has at most 1 MiB: check the file's name"),
        };
        let (file, mut warnings) = (path.display(), Vec::new());
        let schema = root.and_then(|root| rules::check(&root, &mut warnings));
        let schema = schema
            .map_err(|Fault { line, cause }| Failure::Schema(anyhow!("{file}:{line}: {cause}")))?;
        for Fault { line, cause } in warnings {
            eprintln!("atomik-gen: {file}:{line}: warning: {cause}");
        }
        Ok(schema)
    }

    /// Such as `Edge.Pump.FlowMeter`.
    pub fn title(&self) -> String {
        format!("{}.{}.{}", self.vertical, self.area, self.object)
    }

    /// Such as `atomik_edge_pump_flow_meter`.
    pub fn symbol(&self) -> String {
        let parts = [self.vertical, &self.area, &self.object].map(names::snake);
        format!("atomik_{}", parts.join("_"))
    }

    /// Such as `atomik-edge-pump-flow-meter`.
    pub fn package(&self) -> String {
        self.symbol().replace('_', "-")
    }
}

impl Field {
    /// How many contexts its value takes.
    pub fn words(&self) -> usize {
        self.width.div_ceil(64) as usize
    }
}
