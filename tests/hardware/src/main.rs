//! `hardware-traffic core|axi BANKS DEPTH read|no-read WIDTH:DEFAULT...`: prints random traffic for
//! `core_bench.v` or `axi_bench.v`, with the answers that the engine gives. `ATOMIK_SEED` sets the seed.

mod axi;
mod cycles;

use anyhow::{bail, Context, Result};
use fastrand::Rng;

/// Up to 256 bits, with the least significant word first.
type Value = [u64; 4];

struct Field {
    width: usize,
    default: Value,
}

impl Field {
    /// The words of a value that fit this field.
    fn cut(&self, mut value: Value) -> impl Iterator<Item = u64> + use<> {
        value[0] &= u64::MAX >> 64_usize.saturating_sub(self.width);
        value.into_iter().take(self.width.div_ceil(64))
    }
}

/// What the schema and the parameters say. `banks` and `depth` are 0 for none.
struct Design {
    banks: usize,
    depth: usize,
    reads: bool,
    fields: Vec<Field>,
}

/// What one bank's port is given in one cycle.
struct Port {
    enabled: bool,
    field: usize,
    delta: Value,
}

impl Design {
    fn data_width(&self) -> usize {
        self.fields.iter().map(|f| f.width).max().unwrap_or(0)
    }

    /// A value of `field_sel`, which may be no field's.
    fn select(&self, random: &mut Rng) -> usize {
        random.usize(..self.fields.len().next_power_of_two())
    }

    /// Single bits let deltas cancel, and try each bit of the test for zero.
    fn value(&self, random: &mut Rng) -> Value {
        let (bit, dense) = (random.usize(..self.data_width()), random.bool());
        std::array::from_fn(|word| match dense {
            true => random.u64(..),
            false => u64::from(word == bit / 64) << (bit % 64),
        })
    }

    fn ports(&self, random: &mut Rng, percent_enabled: u8) -> Vec<Port> {
        let port = |_| Port {
            enabled: random.u8(..100) < percent_enabled,
            field: self.select(random),
            delta: self.value(random),
        };
        (0..self.banks).map(port).collect()
    }

    fn hex(&self, value: Value) -> String {
        let [a, b, c, d] = value;
        format!("{d:016x}{c:016x}{b:016x}{a:016x}").split_off(64 - self.data_width() / 4)
    }

    /// `bank_en` and `bank_field` in binary, and `bank_data` in hex.
    fn columns(&self, ports: &[Port]) -> String {
        let bits = self.fields.len().next_power_of_two().ilog2() as usize;
        let column = |each: &dyn Fn(&Port) -> String| match ports {
            [] => "0".into(),
            _ => ports.iter().rev().map(each).collect::<String>(),
        };
        let enables = column(&|port| u8::from(port.enabled).to_string());
        let fields = column(&|port| format!("{:0bits$b}", port.field));
        let deltas = column(&|port| self.hex(port.delta));
        format!("{enables} {fields} {deltas}")
    }
}

fn field(text: &str) -> Result<Field> {
    let (width, default) = text.split_once(':').context("a field is WIDTH:DEFAULT")?;
    let default: u128 = default.parse()?;
    Ok(Field {
        width: width.parse()?,
        default: [default as u64, (default >> 64) as u64, 0, 0],
    })
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [bench, banks, depth, reads, fields @ ..] = &arguments[..] else {
        bail!("usage: hardware-traffic core|axi BANKS DEPTH read|no-read WIDTH:DEFAULT...");
    };
    let design = Design {
        banks: banks.parse()?,
        depth: depth.parse()?,
        reads: reads == "read",
        fields: fields.iter().map(|f| field(f)).collect::<Result<_>>()?,
    };
    let seed = std::env::var("ATOMIK_SEED").map_or(Ok(1), |seed| seed.parse());
    let random = &mut Rng::with_seed(seed.context("ATOMIK_SEED must be a number")?);
    match bench.as_str() {
        "core" => cycles::print(&design, random),
        "axi" => axi::print(&design, random),
        _ => bail!("the bench is 'core' or 'axi', not '{bench}'"),
    }
}
