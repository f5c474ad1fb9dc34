//! Testing and publishing what was generated.

use crate::{
    generate::entries,
    languages::Language,
    manifest::{Manifest, MANIFEST_FILE},
    options::Target,
    package::{files_under, write, Package, VERSION_FILE},
    say, Failure,
};
use anyhow::{anyhow, Context, Result};
use std::{
    fs,
    path::{Path, PathBuf},
};

/// Copies of the packages, each with the files that `pick` finds in its folder.
fn packages(
    target: &Target,
    pick: fn(&Path) -> Result<Vec<PathBuf>>,
) -> Result<Vec<(&'static dyn Language, Package)>, Failure> {
    let none = |dir: &Path| {
        let cure = "generate first, or give the folder with --out";
        Failure::File(anyhow!("{dir:?} has no generated package: {cure}"))
    };
    let mut packages = Vec::new();
    for language in target.languages() {
        let dir = target.out.join(language.name());
        let mut sources = if dir.exists() {
            entries(&dir)?
        } else {
            Vec::new()
        };
        sources.retain(|source| source.join(VERSION_FILE).exists());
        if sources.is_empty() && !target.lang.is_empty() {
            return Err(none(&dir));
        }
        for source in sources {
            let copy = pick(&source).and_then(|files| Package::copy_of(&source, &files));
            packages.push((language, copy.map_err(Failure::File)?));
        }
    }
    match packages.is_empty() {
        true => Err(none(&target.out)),
        false => Ok(packages),
    }
}

/// Only these are published, since any other file may hold a secret.
fn generated_files(dir: &Path) -> Result<Vec<PathBuf>> {
    let missing = || format!("{dir:?} has no file {MANIFEST_FILE}: generate it again");
    let files = Manifest::read(dir)?.with_context(missing)?.files;
    let mut others = files_under(dir)?;
    others.retain(|file| !files.contains(file) && file != Path::new(MANIFEST_FILE));
    if let Some((first, rest)) = others.split_first() {
        let more = match rest.len() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        eprintln!("atomik-gen: {dir:?}: leaving out what was not generated: {first:?}{more}");
    }
    Ok(files)
}

fn label(language: &dyn Language, package: &Package) -> String {
    format!("{} {} {}", language.name(), package.name, package.version)
}

pub fn test(target: &Target) -> Result<(), Failure> {
    let packages = packages(target, files_under)?;
    let mut failed = 0;
    for (language, package) in &packages {
        let label = label(*language, package);
        match language.test(package) {
            Ok(()) => say(format!("passed {label}")),
            Err(error) => {
                say(format!("FAILED {label}: {error:#}"));
                failed += 1;
            }
        }
    }
    match failed {
        0 => Ok(()),
        _ => Err(Failure::Step(anyhow!(
            "{failed} of {} packages failed",
            packages.len()
        ))),
    }
}

/// Everything is packed before anything is published.
pub fn publish(target: &Target, registry: &str) -> Result<(), Failure> {
    let folder = match registry.split_once("://") {
        Some(("http" | "https", _)) => None,
        Some(("file", path)) => Some(Path::new(path)),
        None => Some(Path::new(registry)),
        Some(_) => {
            let cure = "--registry takes a folder, or a URL that starts with http:// or https://";
            return Err(Failure::Step(anyhow!(cure)));
        }
    };
    let (packages, mut copies) = (packages(target, generated_files)?, Vec::new());
    for (language, package) in &packages {
        let packed = package.scratch("packed");
        let mut pack = || {
            fs::create_dir(&packed)?;
            language.pack(package, &packed)?;
            if let Some(folder) = folder {
                copies.extend(copies_of(*language, &packed, folder)?);
            }
            anyhow::Ok(())
        };
        let failed = || format!("cannot pack {}", label(*language, package));
        pack().with_context(failed).map_err(Failure::Step)?;
    }
    for (path, bytes) in copies {
        write(&path, &bytes).map_err(Failure::File)?;
        say(format!("wrote {}", path.display()));
    }
    for (language, package) in packages.iter().filter(|_| folder.is_none()) {
        let label = label(*language, package);
        let url = registry.replace("{ecosystem}", language.ecosystem());
        let sent = language.upload(
            package,
            &package.scratch("packed"),
            url.trim_end_matches('/'),
        );
        let sent = sent.with_context(|| format!("cannot publish {label}"));
        sent.map_err(Failure::Step)?;
        say(format!("published {label}"));
    }
    Ok(())
}

/// What to write into `folder`. A version that is there already must not change.
fn copies_of(
    language: &dyn Language,
    packed: &Path,
    folder: &Path,
) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let copy = |file: PathBuf| {
        let path = folder.join(language.ecosystem()).join(&file);
        let mut bytes = fs::read(packed.join(&file))?;
        if let Some(old) = fs::read(&path).ok().filter(|old| *old != bytes) {
            let cure = "raise the schema's version, or remove it";
            let merged = language.merge(&file, &old, &bytes);
            bytes =
                merged.with_context(|| format!("{path:?} exists with other contents: {cure}"))?;
        }
        Ok((path, bytes))
    };
    files_under(packed)?.into_iter().map(copy).collect()
}
