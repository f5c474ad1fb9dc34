//! A Go module with no dependencies.

use super::{put, Files, Language};
use crate::{
    names,
    package::{files_under, run, write, Package},
    render::{hex, render, Style},
    schema::Schema,
};
use anyhow::{bail, ensure, Context, Result};
use minijinja::context;
use std::{
    collections::BTreeSet,
    fs,
    io::{Cursor, Write},
    path::Path,
};
use zip::{write::SimpleFileOptions, ZipWriter};

const STYLE: Style = Style {
    comment: "//",
    indent: "\t",
    too_long: |_, _| false,
    reserved: "Bind ErrOtherLayout ErrOverwritten Field New Op Table",
    type_of,
    literal: |width, words| {
        let words: Vec<_> = words.iter().copied().map(hex).collect();
        match width {
            ..=64 => format!("{}({})", type_of(width), words[0]),
            _ => format!("{}{{{}}}", type_of(width), words.join(", ")),
        }
    },
};

const NO_PACKAGE_NAME: &str = "break case chan const continue default defer documentation else \
    fallthrough for func go goto if import init interface main map package range return select \
    struct switch type var";

fn type_of(width: u32) -> String {
    match width {
        ..=64 => format!("uint{width}"),
        _ => format!("[{}]uint64", width / 64),
    }
}

pub struct Go;

impl Language for Go {
    fn name(&self) -> &'static str {
        "go"
    }

    fn summary(&self) -> &'static str {
        "a module; tested and checked by go, uploaded by curl"
    }

    fn generate(&self, schema: &Schema) -> Result<Files> {
        let all: Vec<_> = schema.fields.iter().map(|field| &*field.name).collect();
        for name in &all {
            ensure!(
                schema.object != format!("Field{}", names::pascal(name, &all)),
                "the object has the name of the constant for its field `{name}`: rename one"
            );
        }
        let mut name = schema.object.to_lowercase();
        if NO_PACKAGE_NAME.split(' ').any(|word| word == name) {
            name += "object";
        }
        let mut module = schema.package().replacen("atomik-", "atomik.internal/", 1);
        if schema.version.major > 1 {
            module += &format!("/v{}", schema.version.major);
        }
        let mut templates = templates!("go":
            "README.md", "example/main.go", "fields.go", "go.mod", "object.go", "object_test.go",
            "private.go", "shared.go"
        );
        if schema.history_depth.is_some() {
            templates.extend(templates!("go": "history.go"));
        }
        render(schema, &STYLE, context! { module, name }, &templates)
    }

    fn test(&self, package: &Package) -> Result<()> {
        package.run("go", &["test", "-trimpath", "./..."])
    }

    fn ecosystem(&self) -> &'static str {
        "go"
    }

    /// `go` has no command that packs. So this lays out a module proxy, and has `go` fetch from it.
    fn pack(&self, package: &Package, into: &Path) -> Result<()> {
        let manifest = fs::read_to_string(package.dir.join("go.mod"))?;
        let module = manifest
            .lines()
            .find_map(|line| line.strip_prefix("module "));
        let module = module
            .context("go.mod names no module: generate it again")?
            .trim();
        let mut version = package.version.clone();
        version.build = semver::BuildMetadata::EMPTY;
        let release = format!("{module}@v{version}");

        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        for file in files_under(&package.dir)? {
            zip.start_file(
                format!("{release}/{}", file.display()),
                SimpleFileOptions::default(),
            )?;
            zip.write_all(&fs::read(package.dir.join(file))?)?;
        }
        let folder = into.join(escaped(module)).join("@v");
        let file = |ending: &str| folder.join(escaped(&format!("v{version}.{ending}")));
        write(&file("zip"), zip.finish()?.get_ref())?;
        write(&file("mod"), manifest.as_bytes())?;
        write(
            &file("info"),
            format!("{{\"Version\":\"v{version}\"}}\n").as_bytes(),
        )?;
        write(&folder.join("list"), format!("v{version}\n").as_bytes())?;

        let mut go = package.command("go", &["mod", "download", "-modcacherw", &release]);
        go.current_dir(into)
            .env("GOMODCACHE", package.scratch("modules"));
        go.env("GOPROXY", format!("file://{}", into.display()));
        run(go.envs([("GOSUMDB", "off"), ("GONOPROXY", "none")]))
    }

    fn merge(&self, file: &Path, old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
        let (old, new) = (String::from_utf8_lossy(old), String::from_utf8_lossy(new));
        let versions: BTreeSet<_> = old.lines().chain(new.lines()).collect();
        let list = versions
            .iter()
            .flat_map(|version| version.bytes().chain(*b"\n"));
        file.ends_with("@v/list").then(|| list.collect())
    }

    /// The list of versions goes last, and only if the registry has not kept it by itself.
    fn upload(&self, package: &Package, packed: &Path, url: &str) -> Result<()> {
        let mut files = files_under(packed)?;
        files.sort_by_key(|file| file.ends_with("list"));
        for file in files {
            let (path, url) = (packed.join(&file), format!("{url}/{}", file.display()));
            if file.ends_with("list") {
                let (old, new) = (get(package, &url)?, fs::read(&path)?);
                if old
                    .split(|&byte| byte == b'\n')
                    .any(|line| line == new.trim_ascii())
                {
                    continue;
                }
                write(&path, &self.merge(&file, &old, &new).unwrap_or(new))?;
            }
            put(package, &path, &url)?;
        }
        Ok(())
    }
}

/// As a module proxy spells capitals.
fn escaped(path: &str) -> String {
    let escape = |c: char| match c.is_ascii_uppercase() {
        true => format!("!{}", c.to_ascii_lowercase()),
        false => c.into(),
    };
    path.chars().map(escape).collect()
}

/// What is at `url`, or nothing if it is not there.
fn get(package: &Package, url: &str) -> Result<Vec<u8>> {
    let mut curl = package.command("curl", &["-sSL", "--globoff", "--netrc-optional"]);
    let answer = curl
        .args(["--write-out", "%{http_code}", "--url", url])
        .output()?;
    match answer.stdout.split_last_chunk() {
        Some((body, b"200")) if answer.status.success() => Ok(body.into()),
        Some((_, b"404" | b"410")) => Ok(Vec::new()),
        _ => bail!("the registry does not give the module's list of versions: publish again"),
    }
}
