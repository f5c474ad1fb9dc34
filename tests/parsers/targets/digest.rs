//! A digest that is accepted is written back byte for byte, and comparing it comes to an end.
#![no_main]

use atomik::Digest;
use atomik_rows::{Options, Request, Side};
use clap::{Args, Command, FromArgMatches};

/// Reads the notes as `atomik compare --show` does.
fn explain(old: &Digest, new: &Digest) {
    let matches = Options::augment_args(Command::new("fuzz")).get_matches_from(["fuzz"]);
    let [old, new] = [old, new].map(|digest| Side::Digest("side".into(), digest.clone()));
    let request = Request { show: true, baseline: None };
    match Options::from_arg_matches(&matches).unwrap().compare(old, new, request) {
        Ok(mut comparison) => comparison.list(|_| Ok(true)).unwrap(),
        Err(error) => atomik_fuzz::assert_printable(&error),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for bytes in atomik_fuzz::as_is_and_resealed(bytes) {
        let Ok(digest) = Digest::from_bytes(&bytes) else {
            continue;
        };
        assert_eq!(digest.to_bytes(), bytes);
        assert_eq!(digest.compare(&digest).unwrap(), []);
        let mut empty = Digest::with_key_bytes(digest.capacity(), digest.key_bytes()).unwrap();
        empty.set_notes(digest.notes().into()).unwrap();
        explain(&empty, &digest);
        if let Ok(differences) = empty.compare(&digest) {
            assert_eq!(differences.is_empty(), digest.keyed_by(&[""; 0]) == empty);
        }
    }
});
