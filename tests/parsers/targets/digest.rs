//! A digest that is accepted is written back byte for byte, and comparing it comes to an end.
#![no_main]

use atomik::Digest;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for bytes in atomik_fuzz::as_is_and_resealed(bytes) {
        let Ok(digest) = Digest::from_bytes(&bytes) else {
            continue;
        };
        assert_eq!(digest.to_bytes(), bytes);
        assert_eq!(digest.compare(&digest).unwrap(), []);
        // The same header, and no rows.
        let mut empty = bytes.clone();
        empty[32..].fill(0);
        let [_, empty] = atomik_fuzz::as_is_and_resealed(&empty);
        let empty = Digest::from_bytes(&empty).unwrap();
        if let Ok(differences) = empty.compare(&digest) {
            assert_eq!(differences.is_empty(), digest == empty);
        }
    }
});
