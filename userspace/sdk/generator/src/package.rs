//! A generated package, and running its language's tools on it.

use anyhow::{bail, ensure, Context, Result};
use std::{
    fs, io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};
use tempfile::TempDir;

/// Every generated package has this file, which holds its version.
pub const VERSION_FILE: &str = "VERSION";

/// A scratch copy of a package, so that tools leave nothing among the generated files.
pub struct Package {
    /// Such as `atomik-edge-pump-flow-meter`.
    pub name: String,
    pub version: semver::Version,
    /// The copy. Its last part is `name`.
    pub dir: PathBuf,
    scratch: TempDir,
}

impl Package {
    pub fn copy_of(source: &Path, files: &[PathBuf]) -> Result<Self> {
        let file = source.join(VERSION_FILE);
        let version = fs::read_to_string(&file).with_context(|| format!("cannot read {file:?}"))?;
        let version = version.trim().parse();
        let name = source.file_name().unwrap_or_default().to_string_lossy();
        let scratch = TempDir::with_prefix("atomik-gen.")?;
        let dir = scratch.path().join(&*name);
        for file in files {
            let from = source.join(file);
            let bytes = fs::read(&from).with_context(|| format!("cannot read {from:?}"))?;
            write(&dir.join(file), &bytes)?;
        }
        Ok(Self {
            name: name.into(),
            version: version.with_context(|| format!("{file:?} is damaged: generate it again"))?,
            dir,
            scratch,
        })
    }

    /// A path beside the copy, which goes with it.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A command that is to run in the copy. Give it to [`run`].
    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&self.dir);
        command
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        run(&mut self.command(program, arguments))
    }

    /// Packs the copy as `NAME-VERSION-SUFFIX.tar.gz`, with the same bytes each time.
    pub fn tarball(&self, suffix: &str, into: &Path) -> Result<()> {
        let file = into.join(format!("{}-{}-{suffix}.tar.gz", self.name, self.version));
        let same = ["--sort=name", "--mtime=@0", "--mode=u=rwX,go=rX"];
        let owner = ["--owner=0", "--group=0", "--numeric-owner"];
        let mut tar = self.command("tar", &same);
        run(tar
            .args(owner)
            .arg("-czf")
            .arg(file)
            .args(["-C", "..", "--", &self.name]))
    }
}

/// Runs a tool, and shows its output only if it fails.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = match command.stdin(Stdio::null()).output() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            bail!("`{program}` is not on the PATH: install it, or pick other languages with --lang")
        }
        output => output.with_context(|| format!("cannot run `{program}`"))?,
    };
    ensure!(
        output.status.success(),
        "`{program}` failed ({}):\n{}{}",
        output.status,
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(())
}

/// The files in `dir` and below, relative to it and sorted, but for what tools have built there.
pub fn files_under(dir: &Path) -> Result<Vec<PathBuf>> {
    const BUILT: [&str; 6] = [
        ".git",
        ".venv",
        "__pycache__",
        "build",
        "node_modules",
        "target",
    ];
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot read {dir:?}"))? {
        let entry = entry?;
        let name = PathBuf::from(entry.file_name());
        if !entry.file_type()?.is_dir() {
            files.push(name);
        } else if !BUILT.iter().any(|built| name == Path::new(built)) {
            files.extend(
                files_under(&entry.path())?
                    .iter()
                    .map(|file| name.join(file)),
            );
        }
    }
    files.sort();
    Ok(files)
}

/// Makes the file's folder too. A file that already has these bytes keeps its time.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    let written = folder.and_then(|()| fs::write(path, bytes));
    written.with_context(|| format!("cannot write {path:?}"))
}
