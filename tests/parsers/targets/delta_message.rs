//! Any 16 bytes are a delta message, and nothing else is.
#![no_main]

use atomik::DeltaMessage;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let again = DeltaMessage::from_bytes(bytes).map(DeltaMessage::to_bytes);
    assert_eq!(again.ok(), bytes.try_into().ok());
});
