//! Fingerprints of bytes and files, and what is shared with `atomik-core`.

use atomik::{fold, fold_reader, DeltaMessage, Fingerprint};
use atomik_detect_tests::{random_bytes, Folder};
use std::{collections::HashSet, fs, io::Read};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const BLOCK: usize = Fingerprint::BLOCK;
const LENGTHS: [usize; 10] = [0, 1, 7, 9, 63, 200, BLOCK, BLOCK + 1, 128 << 10, 300_001];

#[test]
fn the_fold_is_right_at_every_alignment_and_length() {
    let bytes = random_bytes(500);
    for (start, len) in (0..70).flat_map(|start| (0..400).map(move |len| (start, len))) {
        let (slice, mut expected) = (&bytes[start..start + len], [0; 8]);
        (slice.iter().enumerate()).for_each(|(at, byte)| expected[at % 8] ^= byte);
        assert_eq!(fold(slice), u64::from_le_bytes(expected), "{start} + {len}");
    }
}

#[test]
fn the_fingerprint_is_as_documented() {
    for bytes in LENGTHS.map(random_bytes) {
        let hash = |(block, number)| xxh3_64_with_seed(&xxh3_64(block).to_le_bytes(), number);
        let expected = (bytes.chunks(16_384).zip(0..).map(hash)).fold(0, |all, it| all ^ it);
        assert_eq!(Fingerprint::of(&bytes).0, expected);
    }
}

#[test]
fn short_reads_change_nothing() {
    let bytes = random_bytes(300_001);
    let reader = || bytes[..3].chain(&bytes[3..5000]).chain(&bytes[5000..]);
    assert_eq!(fold_reader(reader()).unwrap(), fold(&bytes));
    let fingerprint = Fingerprint::of_reader(reader()).unwrap();
    assert_eq!(fingerprint, Fingerprint::of(&bytes));
}

#[test]
fn the_fingerprint_sees_what_the_fold_misses() {
    let base = random_bytes(4 * BLOCK);
    let edits: [fn(&mut Vec<u8>); 9] = [
        |_| {},
        |it| it[..16].rotate_left(8),
        |it| it[..2 * BLOCK].rotate_left(BLOCK),
        |it| [0, 8].into_iter().for_each(|at| it[at] ^= 1),
        |it| [0, BLOCK].into_iter().for_each(|at| it[at] ^= 1),
        |it| it.extend([7; 16]),
        |it| it.extend([7; 2 * BLOCK]),
        |it| it.push(0),
        |it| it.extend([0; BLOCK]),
    ];
    let mut seen = HashSet::new();
    for edit in edits {
        let mut bytes = base.clone();
        edit(&mut bytes);
        assert_eq!(fold(&bytes), fold(&base));
        assert!(seen.insert(Fingerprint::of(&bytes)));
    }
}

#[test]
fn the_fingerprint_follows_writes_growth_and_truncation() {
    let (mut rng, mut data) = (fastrand::Rng::with_seed(1), random_bytes(5 * BLOCK + 9));
    let mut fingerprint = Fingerprint::of(&data);
    for _ in 0..300 {
        let offset = rng.usize(..=data.len());
        let bytes = random_bytes(rng.usize(..=data.len() - offset));
        fingerprint.write(&mut data, offset, &bytes);
        assert_eq!(fingerprint, Fingerprint::of(&data));

        let (old, len) = (data.clone(), rng.usize(..8 * BLOCK));
        data.resize(len, 7);
        let start = len.min(old.len()) / BLOCK * BLOCK;
        fingerprint.update(start as u64, &old[start..], &data[start..]);
        assert_eq!(fingerprint, Fingerprint::of(&data));
    }
}

#[test]
#[should_panic(expected = "does not start a block")]
fn an_update_within_a_block_is_refused() {
    Fingerprint::default().update(1, b"a", b"b");
}

#[test]
fn the_command_prints_a_line_for_each_file_that_it_can_read() {
    let folder = Folder::default();
    folder.write("abc", "abc").write("two\nlines", "");
    let abc = format!("{:#018x}", Fingerprint::of(b"abc").0);
    for line in ["atomik fingerprint abc", "cat abc | atomik fingerprint -"] {
        assert_eq!(folder.output(line, 0), format!("{abc}\n"));
    }
    let outcome = folder.run("atomik fingerprint --fold abc missing . two*");
    let expected = "0x0000000000636261  abc\n0x0000000000000000  two\\nlines\n";
    assert_eq!((outcome.status, &*outcome.stdout), (2, expected));
    assert!(outcome.stderr.contains("cannot read \"missing\""));
    let expected = format!("[{{\"file\":\"abc\",\"value\":\"{abc}\"}}]\n");
    assert_eq!(folder.output("atomik fingerprint --json abc", 0), expected);
}

#[test]
fn the_fold_is_that_of_atomik_core() {
    let folder = Folder::default();
    for len in LENGTHS {
        folder.write(&format!("{len}.bin"), random_bytes(len));
    }
    let script = "import sys, atomik_core
for name in sys.argv[1:]:
    print(f'{atomik_core.Fingerprint().load(open(name, \"rb\").read()):#018x}  {name}')";
    let theirs = folder
        .write("fold.py", script)
        .output("python3 fold.py *.bin", 0);
    assert_eq!(theirs.lines().count(), LENGTHS.len());
    assert_eq!(folder.output("atomik fingerprint --fold *.bin", 0), theirs);
}

#[test]
fn delta_messages_go_to_atomik_core_and_back() {
    let fields = [(0, 0, 0), (1, 0x0102_0304_0506_0708, 2), (!0, !1, !2)];
    let messages = fields.map(|(addr, delta, seq)| DeltaMessage { addr, delta, seq });
    let script = "from atomik_core.stream import DeltaMessage
sent, reply = open('sent', 'rb'), open('reply', 'wb', 0)
while data := sent.read(16):
    message = DeltaMessage.from_bytes(data)
    print(message.addr, message.delta, message.seq)
    reply.write(DeltaMessage(addr=message.seq, delta=message.delta, seq=message.addr).to_bytes())";
    let folder = Folder::default();
    folder.write("sent", messages.map(DeltaMessage::to_bytes).concat());
    let printed = folder.write("echo.py", script).output("python3 echo.py", 0);
    let expected = fields.map(|(addr, delta, seq)| format!("{addr} {delta} {seq}\n"));
    assert_eq!(printed, expected.concat());
    let reply = fs::read(folder.path("reply")).unwrap();
    let reply = reply
        .chunks(16)
        .map(|it| DeltaMessage::from_bytes(it).unwrap());
    assert!(reply.map(|it| (it.seq, it.delta, it.addr)).eq(fields));
    for len in [0, 15, 17] {
        assert!(DeltaMessage::from_bytes(&vec![0; len]).is_err());
    }
}
