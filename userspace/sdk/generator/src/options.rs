//! The command line.

use crate::languages::{Language, ALL};
use clap::{Args, Parser, Subcommand};
use std::path::{Path, PathBuf};

/// Write typed atomik objects for several languages from one schema
#[derive(Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    arg_required_else_help = true,
    after_help = "Exit status: 0 done; 1 the schema is invalid; 2 generating, testing or \
                  publishing failed; 3 a file could not be read or written."
)]
pub struct Options {
    /// The schema to generate from, in YAML or JSON
    #[arg(long, value_name = "FILE", required = true)]
    pub schema: Option<PathBuf>,
    #[command(flatten)]
    pub target: Target,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Args)]
pub struct Target {
    /// The languages, with commas or spaces between [default: all]
    #[arg(long, visible_alias = "languages", value_name = "LANGUAGE")]
    #[arg(num_args = 1.., value_delimiter = ',', value_parser = language)]
    pub lang: Vec<&'static dyn Language>,
    /// The folder of generated packages
    #[arg(long, visible_alias = "output-dir", value_name = "DIR")]
    #[arg(default_value = "generated")]
    pub out: PathBuf,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a package for each language
    Generate {
        /// The schema, in YAML or JSON
        schema: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Generate from every .yaml, .yml and .json file in a folder
    Batch {
        /// The folder of schemas
        directory: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Check a schema, and write nothing
    Validate {
        /// The schema, in YAML or JSON
        schema: PathBuf,
    },
    /// Show a schema's fields, operations and place in a table
    Info {
        /// The schema, in YAML or JSON
        schema: PathBuf,
    },
    /// Show the languages
    List,
    /// Build and run the tests of generated packages
    Test {
        /// Test every language that was generated, which is the default
        #[arg(long, conflicts_with = "lang")]
        all: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Pack generated packages, into a folder or a registry
    Publish {
        /// A folder, or an http or https URL, in which {ecosystem} stands for pypi, npm, go, cargo
        /// or generic
        #[arg(long, value_name = "URL|DIR")]
        registry: String,
        #[command(flatten)]
        target: Target,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

impl Target {
    /// Those that were named, or else all, each once.
    pub fn languages(&self) -> impl Iterator<Item = &'static dyn Language> {
        ALL.iter().copied().filter(|language| {
            self.lang.is_empty()
                || self
                    .lang
                    .iter()
                    .any(|named| named.name() == language.name())
        })
    }
}

fn language(name: &str) -> Result<&'static dyn Language, String> {
    let named = |language: &&dyn Language| language.name().eq_ignore_ascii_case(name.trim());
    ALL.iter().copied().find(named).ok_or_else(|| {
        let names: Vec<_> = ALL.iter().map(|language| language.name()).collect();
        let is_path = name.contains(['.', '/']) || Path::new(name).exists();
        let cure = match is_path {
            true => "; put a schema or a folder before --lang, or write --lang=LANGUAGE,LANGUAGE",
            false => "",
        };
        format!("the languages are {}{cure}", names.join(", "))
    })
}
