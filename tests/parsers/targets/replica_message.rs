//! A replication message that is accepted names only the table's contexts, and survives encoding.
#![no_main]
#![allow(dead_code)]

#[path = "../../../userspace/daemon/src/replication/message.rs"]
mod message;

use message::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for contexts in [1, 8, 256, 5000, 1 << 20] {
        if let Ok(message) = Message::decode(bytes, contexts) {
            let inside = |&(offset, _): &_| message::address(message.block, offset) < contexts;
            assert!(message.entries.iter().all(inside));
            assert_eq!(
                Message::decode(&message.encode(), contexts).unwrap(),
                message
            );
        }
    }
});
