//! From schemas to packages. Nothing is written until all of them are ready.

use crate::{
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
        for language in target.languages() {
            let refusal = || format!("{}: no {} is written", path.display(), language.name());
            match language.generate(&schema).with_context(refusal) {
                Ok(mut files) => {
                    files.push((VERSION_FILE.into(), format!("{}\n", schema.version)));
                    packages.push((
                        language,
                        target.out.join(language.name()).join(&name),
                        files,
                    ));
                }
                Err(refusal) if target.lang.is_empty() => eprintln!("atomik-gen: {refusal:#}"),
                Err(refusal) => return Err(Failure::Step(refusal)),
            }
        }
    }
    for (language, dir, files) in packages {
        for path in language.optional_files() {
            let stale = dir.join(path);
            if files.iter().all(|file| file.0 != *path) && stale.exists() {
                let removed =
                    fs::remove_file(&stale).with_context(|| format!("cannot remove {stale:?}"));
                removed.map_err(Failure::File)?;
            }
        }
        for (path, text) in files {
            write(&dir.join(path), text.as_bytes()).map_err(Failure::File)?;
        }
        say(format!("wrote {}", dir.display()));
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
