//! No change can be chosen so that FP_CHECK misses it.

use atomik_testkit::{
    memory::{Pages, PAGE},
    raw::{ioctl, Device},
    uapi::*,
};
use nix::sys::mman::MapFlags;

#[test]
fn changes_that_neither_xor_nor_a_seeded_xxh64_would_see() {
    // XXH64 carries the top bit of a word into bit 30 of its lane, and this in the lane's next word
    // takes it out again for one seed in two. In two lanes at once, it also keeps the XOR.
    const CANCEL: u64 = 0xCE48_002D_C000_0000;
    let (device, mut page) = (Device::open(), Pages::new(1, MapFlags::MAP_PRIVATE));
    for word in std::iter::repeat_with(|| fastrand::u64(..)).take(100) {
        let region = atomik_fp_register_args {
            user_addr: page.put(0, [word, word, 0, 0, 0, 0]),
            length: PAGE as u64,
            ..Default::default()
        };
        let args = atomik_fp_check_args {
            fp_id: (ioctl(&device, ATOMIK_IOC_FP_REGISTER, region).unwrap()).fp_id,
            ..Default::default()
        };
        let flipped = word ^ (1 << 63);
        page.put(0, [flipped, flipped, 0, 0, CANCEL, CANCEL]);
        let found = ioctl(&device, ATOMIK_IOC_FP_CHECK, args).unwrap();
        assert_eq!((found.changed, found.pages_changed, found.delta), (1, 1, 0));
    }
}
