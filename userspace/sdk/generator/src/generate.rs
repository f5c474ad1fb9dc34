//! From schemas to packages. Nothing is written until all of them are ready.

use crate::{
    languages::{Files, ALL},
    manifest::Manifest,
    options::Target,
    package::{write, VERSION_FILE},
    say,
    schema::Schema,
    Failure,
};
use anyhow::{anyhow, Context};
use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

pub fn generate(paths: &[PathBuf], target: &Target) -> Result<(), Failure> {
    let (mut packages, mut sources) = (Vec::new(), HashMap::new());
    for path in paths {
        let schema = Schema::read(path)?;
        let name = schema.package();
        if let Some(other) = sources.insert(name.clone(), path) {
            let clash = anyhow!("{other:?} and {path:?} are both {name}: rename one object");
            return Err(Failure::Schema(clash));
        }
        refuse_to_replace_another(&schema, path, &target.out)?;
        for language in target.languages() {
            let refusal = || format!("{}: no {} is written", path.display(), language.name());
            match language.generate(&schema).with_context(refusal) {
                Ok(mut files) => {
                    files.push((VERSION_FILE.into(), format!("{}\n", schema.version)));
                    let dir = target.out.join(language.name()).join(&name);
                    packages.push((dir, schema.title(), files));
                }
                Err(refusal) if target.lang.is_empty() => eprintln!("atomik-gen: {refusal:#}"),
                Err(refusal) => return Err(Failure::Step(refusal)),
            }
        }
    }
    for (dir, title, files) in packages {
        replace(&dir, title, files).map_err(Failure::File)?;
        say(format!("wrote {}", dir.display()));
    }
    Ok(())
}

/// Different names can give one package, as `Pump.FlowMeter` and `PumpFlow.Meter` do.
fn refuse_to_replace_another(schema: &Schema, path: &Path, out: &Path) -> Result<(), Failure> {
    let (name, title) = (schema.package(), schema.title());
    for language in ALL {
        let dir = out.join(language.name()).join(&name);
        let old = Manifest::read(&dir).map_err(Failure::File)?;
        if let Some(other) = old.map(|old| old.title).filter(|other| *other != title) {
            let cure = "rename one object, or remove that folder";
            return Err(Failure::Schema(anyhow!(
                "{other:?} in {dir:?} and {title:?} in {path:?} are both {name}: {cure}"
            )));
        }
    }
    Ok(())
}

/// Writes a package, and removes the files that only an earlier run generated.
fn replace(dir: &Path, title: String, files: Files) -> anyhow::Result<()> {
    let new = Manifest {
        title,
        files: files.iter().map(|file| PathBuf::from(&file.0)).collect(),
    };
    for file in Manifest::read(dir)?.into_iter().flat_map(|old| old.files) {
        let stale = dir.join(&file);
        if !new.files.contains(&file) && stale.exists() {
            fs::remove_file(&stale).with_context(|| format!("cannot remove {stale:?}"))?;
        }
    }
    new.write(dir)?;
    for (path, text) in files {
        write(&dir.join(path), text.as_bytes())?;
    }
    Ok(())
}

/// The entries of a folder, sorted.
pub fn entries(dir: &Path) -> Result<Vec<PathBuf>, Failure> {
    let paths = fs::read_dir(dir).and_then(|dir| dir.map(|entry| Ok(entry?.path())).collect());
    let paths = paths.with_context(|| format!("cannot read {dir:?}"));
    let mut paths: Vec<_> = paths.map_err(Failure::File)?;
    paths.sort();
    Ok(paths)
}

pub fn schemas_in(dir: &Path) -> Result<Vec<PathBuf>, Failure> {
    let mut paths = entries(dir)?;
    paths.retain(|path| {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        !name.starts_with('.')
            && [".yaml", ".yml", ".json"]
                .iter()
                .any(|end| name.ends_with(end))
    });
    match paths.is_empty() {
        true => Err(Failure::File(anyhow!(
            "{dir:?} has no .yaml, .yml or .json file"
        ))),
        false => Ok(paths),
    }
}
