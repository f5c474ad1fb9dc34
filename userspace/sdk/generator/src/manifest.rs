//! Which object a package holds, and which of its files were generated. This is a stored format:
//! see docs/formats.md.

use crate::package::write;
use anyhow::{Context, Result};
use std::{
    fs,
    path::{Component, Path, PathBuf},
};

pub const MANIFEST_FILE: &str = "GENERATED";
const HEADER: &str = "atomik-gen 1";

pub struct Manifest {
    /// Such as `Edge.Pump.FlowMeter`.
    pub title: String,
    /// Relative to the package's folder, and within it.
    pub files: Vec<PathBuf>,
}

impl Manifest {
    /// That of the package in `dir`, if it has one.
    pub fn read(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(MANIFEST_FILE);
        if !path.exists() {
            return Ok(None);
        }
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
        let cure = "remove it, and generate again";
        let manifest = Self::parse(&text)
            .with_context(|| format!("{path:?} is damaged, or from a later atomik-gen: {cure}"))?;
        Ok(Some(manifest))
    }

    fn parse(text: &str) -> Option<Self> {
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        let mut lines = lines.filter(|line| !line.is_empty());
        lines.next().filter(|line| *line == HEADER)?;
        let title = lines.next()?.into();
        let files: Vec<_> = lines.map(PathBuf::from).collect();
        let mut parts = files.iter().flat_map(|file| file.components());
        let within = parts.all(|part| matches!(part, Component::Normal(_)));
        within.then_some(Self { title, files })
    }

    pub fn write(&self, dir: &Path) -> Result<()> {
        let mut text = format!("{HEADER}\n{}\n", self.title);
        for file in &self.files {
            text += &format!("{}\n", file.display());
        }
        write(&dir.join(MANIFEST_FILE), text.as_bytes())
    }
}
