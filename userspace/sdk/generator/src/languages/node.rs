//! Packages for npm, with no dependencies. TypeScript and JavaScript share their templates, in
//! which what stands between `‹` and `›` is only for TypeScript.

use super::{Files, Language};
use crate::{
    package::{files_under, run, Package},
    render::{long_hex, render, Style},
    schema::Schema,
};
use anyhow::Result;
use minijinja::context;
use std::path::Path;

const STYLE: Style = Style {
    comment: "//",
    indent: "  ",
    too_long: |line, list| line.len() > 80 && !list.is_empty(),
    reserved: "FIELDS FieldName Infinity Object Private Promise RangeError Shared Table Widths",
    type_of: |_| "bigint".into(),
    literal: |_, words| long_hex(words) + "n",
};

pub struct Node {
    pub typed: bool,
}

impl Node {
    fn build(&self, package: &Package) -> Result<()> {
        if self.typed {
            package.run(
                "npm",
                &["install", "--include=dev", "--no-audit", "--no-fund"],
            )?;
            package.run("npm", &["run", "build"])?;
        }
        Ok(())
    }
}

impl Language for Node {
    fn name(&self) -> &'static str {
        match self.typed {
            true => "typescript",
            false => "javascript",
        }
    }

    fn summary(&self) -> &'static str {
        "an npm package; tested and packed by npm"
    }

    fn generate(&self, schema: &Schema) -> Result<Files> {
        let mut templates = templates!("node":
            "README.md", "package.json", "tsconfig.json", "example.ts", "src/fields.ts",
            "src/index.ts", "src/private.ts", "src/shared.ts", "test/object.test.ts"
        );
        if schema.history_depth.is_some() {
            templates.extend(templates!("node": "src/history.ts"));
        }
        if !self.typed {
            templates.extend(templates!("node": "types.d.ts"));
        }
        let convert = |(path, template): (&str, &str)| match self.typed || path.ends_with(".d.ts") {
            true => (path.into(), template.replace(['‹', '›'], "")),
            false => (
                path.replace(".ts", ".js"),
                template.split(['‹', '›']).step_by(2).collect(),
            ),
        };
        let templates: Vec<(String, String)> = templates.into_iter().map(convert).collect();
        let templates: Vec<_> = templates
            .iter()
            .map(|(path, text)| (&**path, &**text))
            .collect();
        let package = schema.package() + if self.typed { "" } else { "-js" };
        render(
            schema,
            &STYLE,
            context! { package, typed => self.typed },
            &templates,
        )
    }

    fn test(&self, package: &Package) -> Result<()> {
        self.build(package)?;
        package.run("npm", &["test"])
    }

    fn ecosystem(&self) -> &'static str {
        "npm"
    }

    fn pack(&self, package: &Package, into: &Path) -> Result<()> {
        self.build(package)?;
        run(package
            .command("npm", &["pack", "--pack-destination"])
            .arg(into))
    }

    fn upload(&self, package: &Package, packed: &Path, url: &str) -> Result<()> {
        let mut npm = package.command("npm", &["publish", &format!("--registry={url}/")]);
        if !package.version.pre.is_empty() {
            npm.arg("--tag=next");
        }
        run(npm.args(files_under(packed)?.iter().map(|file| packed.join(file))))
    }
}
