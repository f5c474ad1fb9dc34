//! A static library in C99. Only a program that binds an object needs libatomik too.

use super::{Files, Language};
use crate::{
    package::Package,
    render::{hex, render, Style},
    schema::Schema,
};
use anyhow::Result;
use minijinja::context;

const STYLE: Style = Style {
    comment: "//",
    indent: "  ",
    too_long: |_, _| false,
    reserved: "",
    type_of: |width| match width {
        ..=64 => format!("uint{width}_t"),
        _ => format!("atomik_u{width}_t"),
    },
    literal: |width, words| {
        let words: Vec<_> = words.iter().copied().map(hex).collect();
        match width {
            ..=64 => words.concat(),
            _ => ["{{", &words.join(", "), "}}"].concat(),
        }
    },
};

pub struct C;

impl Language for C {
    fn name(&self) -> &'static str {
        "c"
    }

    fn summary(&self) -> &'static str {
        "a static library; tested by make, packed by tar, uploaded by curl"
    }

    fn generate(&self, schema: &Schema) -> Result<Files> {
        let mut templates = templates!("c":
            ".clang-format", "Makefile", "README.md", "example.c", "src/bind.c", "src/object.c",
            "src/object.h", "test.c"
        );
        templates.push(("include/{{ symbol }}.h", templates!("c": "header.h")[0].1));
        render(schema, &STYLE, context! {}, &templates)
    }

    fn test(&self, package: &Package) -> Result<()> {
        package.run("make", &["test"])
    }
}
