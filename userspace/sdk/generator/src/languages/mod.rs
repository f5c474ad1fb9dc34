//! What a language must provide, and the list of them.

/// The files `templates/FOLDER/PATH.jinja`, each with its `PATH`.
macro_rules! templates {
    ($folder:literal: $($path:literal),+) => {
        vec![$(($path, include_str!(concat!("../../templates/", $folder, "/", $path, ".jinja")))),+]
    };
}

mod c;
mod go;
mod node;
mod python;
mod rust;
mod verilog;

use crate::{
    package::{files_under, run, Package},
    schema::Schema,
};
use anyhow::Result;
use std::path::Path;

pub const ALL: &[&dyn Language] = &[
    &python::Python,
    &node::Node { typed: true },
    &node::Node { typed: false },
    &go::Go,
    &rust::Rust,
    &c::C,
    &verilog::Verilog,
];

/// A package's files: each one's path within it, and its text.
pub type Files = Vec<(String, String)>;

pub trait Language: Sync {
    /// As `--lang` takes it. The packages go into a folder of this name.
    fn name(&self) -> &'static str;

    /// For `atomik-gen list`: what is written, and the tools that `test` and `publish` run.
    fn summary(&self) -> &'static str;

    /// The package. An error refuses the schema, and gives the reason and the cure.
    fn generate(&self, schema: &Schema) -> Result<Files>;

    /// Builds and runs the package's tests.
    fn test(&self, package: &Package) -> Result<()>;

    /// The kind of registry that takes the package.
    fn ecosystem(&self) -> &'static str {
        "generic"
    }

    /// Packs the package into the empty folder `into`.
    fn pack(&self, package: &Package, into: &Path) -> Result<()> {
        package.tarball(self.name(), into)
    }

    /// If a packed file is an index of versions, what it becomes where an `old` one exists.
    fn merge(&self, _file: &Path, _old: &[u8], _new: &[u8]) -> Option<Vec<u8>> {
        None
    }

    /// Sends what `pack` has left in `packed` to a registry.
    fn upload(&self, package: &Package, packed: &Path, url: &str) -> Result<()> {
        for file in files_under(packed)? {
            put(
                package,
                &packed.join(&file),
                &format!("{url}/{}", file.display()),
            )?;
        }
        Ok(())
    }
}

fn put(package: &Package, file: &Path, url: &str) -> Result<()> {
    let mut curl = package.command("curl", &["-fsS", "--globoff", "--netrc-optional"]);
    run(curl.arg("--upload-file").arg(file).args(["--url", url]))
}
