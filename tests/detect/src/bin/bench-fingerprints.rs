//! `bench-fingerprints bytes|memory`: the library's fingerprints natively, or FP_CHECK in a guest.

use atomik::{fold, Atomik, Fingerprint};
use atomik_detect_tests::random_bytes;
use atomik_testkit::bench::{at_least, at_most, time, Rounds};
use nix::fcntl::{fcntl, FcntlArg};
use std::{
    fs::File,
    hint::black_box,
    io::{Read, Write},
};
use twox_hash::XxHash3_64;

/// The time of one call of `f`, whose result is kept from the optimiser.
fn timed<T>(calls: u32, mut f: impl FnMut() -> T) -> f64 {
    time(calls, || drop(black_box(f())))
}

/// The C library's `memchr`, for a byte that is not there: a loop of the widest loads.
#[allow(unsafe_code)]
fn read_all(bytes: &[u8]) -> bool {
    // SAFETY: It reads that many bytes, all within the slice.
    unsafe { nix::libc::memchr(bytes.as_ptr().cast(), 0, bytes.len()) }.is_null()
}

fn bytes() {
    for (size, len, calls, rounds) in [
        ("256 KiB", 256 << 10, 50, 300),
        ("256 MiB", 256 << 20, 1, 21),
    ] {
        let bytes: Vec<_> = random_bytes(len).iter().map(|byte| byte | 1).collect();
        let bytes = || black_box(&bytes[..]);
        println!("{size}:");
        let rounds = Rounds::run(
            rounds,
            [
                ("memchr", &mut || timed(calls, || read_all(bytes()))),
                ("fold", &mut || timed(calls, || fold(bytes()))),
                ("XXH3-64, widest vectors", &mut || {
                    timed(calls, || XxHash3_64::oneshot(bytes()))
                }),
                ("Fingerprint::of", &mut || {
                    timed(calls, || Fingerprint::of(bytes()))
                }),
            ],
        );
        at_least(
            &format!("fold against a plain read, {size}"),
            rounds.ratio(0, 1),
            0.9,
        );
        at_least(
            &format!("fingerprint against XXH3, {size}"),
            rounds.ratio(2, 3),
            0.95,
        );
    }
    let editor = |len| {
        let mut data = random_bytes(len);
        let mut fingerprint = Fingerprint::of(&data);
        move || {
            timed(200, || {
                black_box(&mut fingerprint).write(&mut data, len / 2, b"edit")
            })
        }
    };
    let (mut small, mut large) = (editor(64 << 10), editor(64 << 20));
    let rounds = Rounds::run(
        200,
        [
            ("edit in 64 KiB", &mut small),
            ("edit in 64 MiB", &mut large),
        ],
    );
    at_most(
        "fingerprint edit, 64 MiB against 64 KiB",
        rounds.ratio(1, 0),
        1.1,
    );
}

/// One thread writes and reads the pipe, so that the baseline pays for no context switch.
fn memory() {
    const PIECE: usize = 64 << 10;
    let (reader, writer) = nix::unistd::pipe().unwrap();
    fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PIECE as _)).unwrap();
    let (mut reader, mut writer) = (File::from(reader), File::from(writer));
    let (atomik, mut sink) = (Atomik::open().unwrap(), vec![0; PIECE]);
    for (size, len, rounds) in [("1 MiB", 1 << 20, 200), ("32 MiB", 32 << 20, 15)] {
        let bytes = random_bytes(len);
        let baseline = atomik.fingerprint(&bytes).unwrap();
        let mut through_pipe = || {
            for piece in bytes.chunks(PIECE) {
                writer.write_all(piece).unwrap();
                reader.read_exact(&mut sink).unwrap();
            }
        };
        println!("{size}:");
        let rounds = Rounds::run(
            rounds,
            [
                ("through a pipe", &mut || time(1, &mut through_pipe)),
                ("FP_CHECK", &mut || {
                    timed(1, || baseline.check(&bytes).unwrap())
                }),
            ],
        );
        at_least(
            &format!("FP_CHECK against a pipe, {size}"),
            rounds.ratio(0, 1),
            0.8,
        );
    }
}

fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("bytes") => bytes(),
        Some("memory") => memory(),
        _ => panic!("give bytes or memory"),
    }
}
