//! A crate with no dependencies.

use super::{Files, Language};
use crate::{
    package::{run, Package},
    render::{long_hex, render, word_list, Style},
    schema::Schema,
};
use anyhow::Result;
use minijinja::context;
use std::{fs, path::Path};

const STYLE: Style = Style {
    comment: "//",
    indent: "    ",
    too_long: |line, list| {
        let long_list = list.len() > 60 && list.contains(',') && !line.contains("fn ");
        line.len() > 100 || long_list
    },
    reserved:
        "COUNT Copy Default Error Field History None Op Option Result Self Some V Value Words",
    type_of: |width| match width {
        256 => "[u64; 4]".into(),
        _ => format!("u{width}"),
    },
    literal: |width, words| match width {
        256 => format!("[{}]", word_list(words)),
        _ => long_hex(words),
    },
};

const TARGET: &str = "--target-dir=../target";

pub struct Rust;

impl Language for Rust {
    fn name(&self) -> &'static str {
        "rust"
    }

    fn summary(&self) -> &'static str {
        "a crate; tested and packed by cargo"
    }

    fn generate(&self, schema: &Schema) -> Result<Files> {
        let mut templates = templates!("rust":
            "Cargo.toml", "README.md", "examples/example.rs", "src/field.rs", "src/lib.rs",
            "src/private.rs", "src/shared.rs", "tests/object.rs"
        );
        if schema.history_depth.is_some() {
            templates.extend(templates!("rust": "src/history.rs"));
        }
        let odd_names = schema.fields.iter().any(|field| field.name.contains("__"));
        render(schema, &STYLE, context! { odd_names }, &templates)
    }

    fn test(&self, package: &Package) -> Result<()> {
        package.run("cargo", &["test", TARGET])
    }

    fn ecosystem(&self) -> &'static str {
        "cargo"
    }

    fn pack(&self, package: &Package, into: &Path) -> Result<()> {
        package.run("cargo", &["package", "--allow-dirty", TARGET])?;
        let file = format!("{}-{}.crate", package.name, package.version);
        fs::copy(
            package.scratch("target/package").join(&file),
            into.join(file),
        )?;
        Ok(())
    }

    fn upload(&self, package: &Package, _packed: &Path, url: &str) -> Result<()> {
        let mut cargo = package.command("cargo", &["publish", "--allow-dirty", TARGET]);
        cargo.env("CARGO_REGISTRIES_ATOMIK_INDEX", format!("sparse+{url}/"));
        run(cargo.args(["--no-verify", "--registry=atomik"]))
    }
}
