//! A wheel that adds `atomik.Vertical.Field.Object`, with or without the `atomik` package.

use super::{Files, Language};
use crate::{
    names,
    package::{files_under, run, Package},
    render::{long_hex, render, Style},
    schema::Schema,
};
use anyhow::Result;
use minijinja::context;
use std::path::Path;

const STYLE: Style = Style {
    comment: "#",
    indent: "    ",
    too_long: |line, list| line.len() > 88 && !list.is_empty(),
    reserved: "Any AttributeError False None Tests True ValueError",
    type_of: |_| "int".into(),
    literal: |_, words| long_hex(words).to_uppercase().replace('X', "x"),
};

pub struct Python;

impl Language for Python {
    fn name(&self) -> &'static str {
        "python"
    }

    fn summary(&self) -> &'static str {
        "a wheel; tested by python3, packed by pip, uploaded by twine"
    }

    fn generate(&self, schema: &Schema) -> Result<Files> {
        let is_keyword = matches!(&*schema.area, "False" | "None" | "True");
        let area = format!("{}{}", schema.area, if is_keyword { "_" } else { "" });
        let module = format!("atomik.{}.{area}", schema.vertical);
        let inner = format!("_{}", names::snake(&schema.object));
        let templates = templates!("python":
            "README.md", "example.py", "pyproject.toml", "test_object.py", "area/__init__.py",
            "area/py.typed", "area/object/__init__.py", "area/object/state.py"
        );
        let extra = context! { module, inner, version => version(&schema.version) };
        let mut files = render(schema, &STYLE, extra, &templates)?;
        for (path, _) in &mut files {
            if let Some(rest) = path.strip_prefix("area/") {
                let rest = rest.replace("object/", &format!("{inner}/"));
                *path = format!("{}/{rest}", module.replace('.', "/"));
            }
        }
        Ok(files)
    }

    fn test(&self, package: &Package) -> Result<()> {
        package.run("python3", &["-m", "unittest", "test_object"])
    }

    fn ecosystem(&self) -> &'static str {
        "pypi"
    }

    fn pack(&self, package: &Package, into: &Path) -> Result<()> {
        let mut pip = package.command("python3", &["-m", "pip", "wheel", "--no-deps", "."]);
        // With a fixed date, the wheel has the same bytes each time.
        run(pip
            .arg("--wheel-dir")
            .arg(into)
            .env("SOURCE_DATE_EPOCH", "315532800"))
    }

    fn upload(&self, package: &Package, packed: &Path, url: &str) -> Result<()> {
        let url = format!("--repository-url={url}/");
        let mut twine = package.command("twine", &["upload", "--non-interactive", &url]);
        run(twine.args(files_under(packed)?.iter().map(|file| packed.join(file))))
    }
}

/// As Python spells it. A prerelease that it has no word for becomes a development release.
fn version(version: &semver::Version) -> String {
    let mut text = format!("{}.{}.{}", version.major, version.minor, version.patch);
    let (pre, mut local) = (version.pre.as_str(), vec![version.build.as_str()]);
    let word = pre.trim_end_matches(|c: char| c.is_ascii_digit());
    let number = Some(&pre[word.len()..])
        .filter(|digits| !digits.is_empty())
        .unwrap_or("0");
    match word.trim_end_matches('.') {
        _ if pre.is_empty() => {}
        "alpha" => text += &format!("a{number}"),
        "beta" => text += &format!("b{number}"),
        "rc" => text += &format!("rc{number}"),
        _ => {
            text += ".dev0";
            local.insert(0, pre);
        }
    }
    let parts = local.iter().flat_map(|part| part.split(['.', '-']));
    let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
    match parts.is_empty() {
        true => text,
        false => format!("{text}+{}", parts.join(".").to_lowercase()),
    }
}

#[test]
fn versions_are_translated() {
    let semantic = [
        "1.2.3",
        "1.0.0-rc.2",
        "1.0.0-alpha",
        "1.0.0-Next-7+b.1",
        "1.0.0+5",
    ];
    let python = [
        "1.2.3",
        "1.0.0rc2",
        "1.0.0a0",
        "1.0.0.dev0+next.7.b.1",
        "1.0.0+5",
    ];
    assert_eq!(semantic.map(|text| version(&text.parse().unwrap())), python);
}
