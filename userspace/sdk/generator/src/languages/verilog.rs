//! A synthesisable core and its AXI4-Lite wrapper. See docs/hardware.md.

use super::{Files, Language};
use crate::{
    layout::Layout,
    package::{files_under, run, Package},
    render::{render, Style},
    schema::{Field, Schema},
};
use anyhow::Result;
use minijinja::{context, Value};

/// The fewest addresses that the wrapper has.
const ADDRESSES: usize = 256;

const STYLE: Style = Style {
    comment: "//",
    indent: "    ",
    too_long: |_, _| false,
    reserved: "",
    type_of: |width| format!("[{}:0]", width - 1),
    literal,
};

pub struct Verilog;

impl Language for Verilog {
    fn name(&self) -> &'static str {
        "verilog"
    }

    fn summary(&self) -> &'static str {
        "a core and its AXI4-Lite wrapper; tested by iverilog, packed by tar"
    }

    fn generate(&self, schema: &Schema) -> Result<Files> {
        // Every schema gets the same files, so that a project's list of them stays right.
        let templates = templates!("verilog":
            "README.md", "rtl/axi.v", "rtl/banks.v", "rtl/core.v", "rtl/delay.v", "rtl/field.v",
            "rtl/history.v", "rtl/ports.v", "test/testbench.v"
        );
        let fields = Layout::of(schema).places.into_iter().map(|place| place.0);
        let words: Vec<_> = fields.enumerate().flat_map(words).collect();
        let extra = context! {
            parallel => schema.hardware.enable_parallel == Some(true),
            data_width => schema.fields.iter().map(|field| field.width).max(),
            select_bits => bits_for(schema.fields.len()),
            addresses => words.len().max(ADDRESSES),
            core_bits => bits_for(words.len()).max(1),
            words,
        };
        // Tools expect each module in a file of its own name.
        let symbol = schema.symbol();
        let named = |(path, text): (String, String)| match path.split_once('/') {
            Some((folder, "core.v")) => (format!("{folder}/{symbol}.v"), text),
            Some((folder, file)) => (format!("{folder}/{symbol}_{file}"), text),
            None => (path, text),
        };
        let files = render(schema, &STYLE, extra, &templates)?;
        Ok(files.into_iter().map(named).collect())
    }

    fn test(&self, package: &Package) -> Result<()> {
        let mut sources = files_under(&package.dir)?;
        sources.retain(|file| file.extension().is_some_and(|end| end == "v"));
        // The wrapper is named too, so that it is at least compiled.
        let symbol = package.name.replace('-', "_");
        let tops = ["testbench", "axi"].map(|top| format!("-s{symbol}_{top}"));
        let mut compile = package.command("iverilog", &["-g2005", "-o", "testbench"]);
        run(compile.args(tops).args(sources))?;
        package.run("vvp", &["-n", "testbench"])
    }
}

/// How many bits tell `count` things apart.
fn bits_for(count: usize) -> u32 {
    count.next_power_of_two().ilog2()
}

fn literal(width: u32, words: &[u64]) -> String {
    let digits = words.iter().rev().map(|word| format!("{word:016x}"));
    let digits = digits.collect::<Vec<_>>().concat();
    format!("{width}'h{}", &digits[digits.len() - width as usize / 4..])
}

/// A field's addresses in the wrapper, one for each 64 bits.
fn words((number, field): (usize, &Field)) -> impl Iterator<Item = Value> + '_ {
    (0..field.words()).map(move |word| {
        context! {
            number,
            name => field.name,
            width => field.width.min(64),
            low => 64 * word,
            default => literal(64, &field.default[word..=word]),
        }
    })
}
