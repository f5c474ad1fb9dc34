//! Rows in each format are refused in printable words, or give a digest that can be read back.
#![no_main]

use atomik::Digest;
use atomik_rows as rows;
use clap::Parser;
use nix::sys::memfd::{memfd_create, MFdFlags};
use std::{fs::File, io::Write, os::fd::AsRawFd, sync::LazyLock};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: rows::Options,
}

static OPTIONS: LazyLock<[rows::Options; 6]> = LazyLock::new(|| {
    [
        "",
        "--key b --null NULL",
        "--separator ;",
        "--format plain",
        "--format copy",
        "--format jsonl --typed",
    ]
    .map(|more| Command::parse_from(format!("fuzz -q --key id {more}").split_whitespace()).options)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = File::from(memfd_create("rows", MFdFlags::empty()).unwrap());
    file.write_all(bytes).unwrap();
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    // The length picks the options, so that any file of rows is a seed.
    let options = &OPTIONS[bytes.len() % OPTIONS.len()];
    match options.digest(path.as_ref(), Digest::new(1).unwrap()) {
        Ok(digest) => assert!(Digest::from_bytes(&digest.to_bytes()).unwrap() == digest),
        Err(error) => atomik_fuzz::assert_printable(&error),
    }
});
