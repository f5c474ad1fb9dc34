//! A batch file is refused in printable words, or means the same with another line at its end.
#![no_main]
#![allow(dead_code)]

#[path = "../../../userspace/cli/src/commands/contexts/batch_file.rs"]
mod batch_file;
#[path = "../../../userspace/cli/src/parse.rs"]
mod parse;

use atomik_rows::text;
use batch_file::Script;
use std::io::{Cursor, Read};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut source) = text::decode(Cursor::new(bytes.to_vec())) else {
        return;
    };
    let mut text = Vec::new();
    source.read_to_end(&mut text).unwrap();
    match Script::parse(&text[..]) {
        Ok(script) => assert_eq!(Script::parse(text.chain(&b"\n# end"[..])).unwrap(), script),
        Err(error) => atomik_fuzz::assert_printable(&error),
    }
});
