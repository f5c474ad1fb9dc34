use atomik_edge_pump_flow_meter::{bind, Error, Field, FlowMeter, SharedFlowMeter};

trait Hex {
    fn parse(text: &str) -> Self;
    fn show(self) -> String;
}

macro_rules! hex {
    ($($number:ty),*) => {$(
        impl Hex for $number {
            fn parse(text: &str) -> Self {
                Self::from_str_radix(text, 16).unwrap()
            }
            fn show(self) -> String {
                format!("{self:064x}")
            }
        }
    )*};
}
hex!(u8, u32, u64, u128);

impl Hex for [u64; 4] {
    fn parse(text: &str) -> Self {
        [48, 32, 16, 0].map(|at| u64::parse(&text[at..at + 16]))
    }
    fn show(self) -> String {
        [3, 2, 1, 0]
            .map(|word| format!("{:016x}", self[word]))
            .concat()
    }
}

/// `$lift` makes a `Result` of what the object's methods return.
macro_rules! answer {
    ($meter:ident, $lift:path, $words:ident) => {
        answer!($meter, $lift, $words,
            "alarms" ALARMS load_alarms accumulate_alarms reconstruct_alarms swap_alarms rollback_alarms
            "pulses" PULSES load_pulses accumulate_pulses reconstruct_pulses swap_pulses rollback_pulses
            "rate" RATE load_rate accumulate_rate reconstruct_rate swap_rate rollback_rate
            "samples" SAMPLES load_samples accumulate_samples reconstruct_samples swap_samples rollback_samples
            "serial" SERIAL load_serial accumulate_serial reconstruct_serial swap_serial rollback_serial)
    };
    ($meter:ident, $lift:path, $words:ident,
     $($name:literal $field:ident $load:ident $accumulate:ident $read:ident $swap:ident $rollback:ident)*) => {
        match $words[..] {
            ["zero", "-"] => $lift($meter.is_accumulator_zero(None)).map(|zero| u8::from(zero).to_string()),
            ["rollback", "-", steps] => $lift($meter.rollback(steps.parse().unwrap())).map(|n| n.to_string()),
            $(
                ["load", $name, value] => $lift($meter.$load(Hex::parse(value))).map(|()| "ok".into()),
                ["accumulate", $name, delta] => $lift($meter.$accumulate(Hex::parse(delta))).map(|()| "ok".into()),
                ["reconstruct", $name] => $lift($meter.$read()).map(Hex::show),
                ["swap", $name] => $lift($meter.$swap()).map(Hex::show),
                ["rollback", $name, steps] => $lift($meter.$rollback(steps.parse().unwrap())).map(|n| n.to_string()),
                ["zero", $name] => $lift($meter.is_accumulator_zero(Some(Field::$field))).map(|zero| u8::from(zero).to_string()),
            )*
            _ => panic!("no such command"),
        }
    };
}

fn main() {
    let atomik = atomik::Atomik::from_env().unwrap();
    let (mut private, mut shared) = (FlowMeter::new(), None::<SharedFlowMeter>);
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let words: Vec<_> = line.split(' ').collect();
        let reply = match (words[0], &mut shared) {
            ("private", _) => {
                (private, shared) = (FlowMeter::new(), None);
                Ok("ok".into())
            }
            ("bind", _) => bind!(&atomik, words[1]).map(|bound| {
                shared = Some(bound);
                "ok".into()
            }),
            (_, Some(meter)) => answer!(meter, std::convert::identity, words),
            (_, None) => answer!(private, Ok, words),
        };
        match reply {
            Ok(text) => println!("{text}"),
            Err(Error::OtherLayout) => println!("layout"),
            Err(Error::Overwritten) => println!("overwritten"),
            Err(error) => println!("error {error}"),
        }
    }
}
