//! A view's reader cannot write, and nobody who has the board holds up anyone.

#![allow(unsafe_code)]

use crate::fixture;
use atomik::Atomik;
use atomik_module_tests::{board::Board, calls::Id};
use atomik_testkit::{
    eventually,
    memory::{Pages, PAGE, READ_WRITE},
    process::Child,
};
use nix::{
    errno::Errno::{self, *},
    libc,
    sys::{
        mman::{MapFlags, ProtFlags},
        signal::Signal,
        wait::WaitStatus,
    },
};
use std::{fs::File, os::unix::fs::FileExt, sync::atomic::Ordering::SeqCst};

#[test]
fn only_a_lane_can_write_and_only_the_common_words() {
    let (device, id) = fixture();
    let id = Id(&device, id);
    let (view, (lane, board)) = (id.view(0, 4).unwrap(), id.adaptive_lane(0, 4).unwrap());
    view.heat(0);
    let [cells, commons] = Board::parts(view.range);
    for (fd, (offset, len)) in [(&view.fd, cells), (&view.fd, commons), (&lane.fd, cells)] {
        let map = |len, access, flags| Pages::with(fd, len, access, flags, offset).err();
        let (read, shared) = (ProtFlags::PROT_READ, MapFlags::MAP_SHARED);
        assert_eq!(map(len, READ_WRITE, shared), Some(EACCES));
        assert_eq!(map(len, read, MapFlags::MAP_PRIVATE), Some(EINVAL));
        assert_eq!(map(len + PAGE, read, shared), Some(EINVAL));
    }
    let memory = File::options().write(true).open("/proc/self/mem").unwrap();
    for pages in [&view.board.cells, &view.board.commons, &board.cells] {
        // SAFETY: It is our own mapping, and more rights would harm nothing here.
        let status = unsafe { libc::mprotect(pages.address() as _, PAGE, READ_WRITE.bits()) };
        assert_eq!(Errno::result(status), Err(EACCES));
        assert!(memory.write_at(&[1], pages.address()).is_err());
        pages.forget();
    }
    assert_eq!(view.board.shown(0), Some(0xFF));

    let plain = id.lane(0, 4).unwrap();
    assert_eq!(Board::map(&plain.fd, plain.range, true).err(), Some(EINVAL));
    assert_eq!(plain.cool(0, 1), Err(ENOTTY));
}

#[test]
fn a_lane_has_no_board_before_the_first_view() {
    let (device, id) = fixture();
    let toucher = Child::fork(|| _ = Id(&device, id).adaptive_lane(0, 4).unwrap().1.shown(0));
    assert!(matches!(
        toucher.wait(),
        WaitStatus::Signaled(_, Signal::SIGBUS, _)
    ));
}

#[test]
fn scribbling_on_common_words_amounts_to_accums_on_the_open_ones() {
    let (device, id) = fixture();
    let id = Id(&device, id);
    let (view, (_lane, board)) = (id.view(0, 4).unwrap(), id.adaptive_lane(0, 4).unwrap());
    let _watch = id.watch(2, 1).unwrap();
    [1, 2].into_iter().for_each(|addr| view.heat(addr));
    for word in board.commons.words() {
        word.fetch_xor(7, SeqCst);
    }
    let shown = [0, 1, 2, 3].map(|addr| view.board.shown(addr));
    assert_eq!(shown, [None, Some(7), Some(0), None]);
    (0..4).for_each(|addr| view.heat(addr));
    let states = id.snapshot(4, 0).unwrap().into_iter();
    assert!(states
        .map(|c| c.reference ^ c.accumulator)
        .eq([0xFF, 7, 0, 0]));
}

#[test]
fn a_write_that_was_held_up_past_a_load_does_not_land() {
    let (device, id) = fixture();
    let id = Id(&device, id);
    let (view, (lane, board)) = (id.view(0, 4).unwrap(), id.adaptive_lane(0, 4).unwrap());
    let common = &board.commons.words()[1];
    for close in [&|| device.load(id.1, 1, 0), &|| lane.cool(1, 1)] as [&dyn Fn() -> _; 2] {
        view.heat(1);
        let old = common.load(SeqCst);
        close().unwrap();
        assert!(common.compare_exchange(old, !old, SeqCst, SeqCst).is_err());
    }
}

#[test]
fn a_hot_writer_and_a_reader_that_are_stopped_and_then_killed() {
    let table = Atomik::open().unwrap().table(1).unwrap();
    let view = table.view(..).unwrap();
    for _ in 0..10 {
        table.load(0, 0).unwrap();
        let shared = Pages::new(1, MapFlags::MAP_SHARED);
        let finished = &shared.words()[0];
        let both = Child::fork(|| {
            let lane = table.lane(..).unwrap();
            for count in 1u64.. {
                lane.accum(0, count ^ (count - 1)).unwrap();
                finished.store(count, SeqCst);
                assert_eq!(view.read(0).unwrap(), count);
            }
        });
        eventually(|| view.read(0).unwrap() > 1000);
        both.stop();
        let state = table.swap(0).unwrap();
        assert!(state.wrapping_sub(finished.load(SeqCst)) <= 1);
        assert_eq!(view.read(0).unwrap(), state);
        both.signal(Signal::SIGCONT);
        eventually(|| finished.load(SeqCst) > state);
        both.signal(Signal::SIGKILL);
        assert!(matches!(both.wait(), WaitStatus::Signaled(..)));
        eventually(|| table.info().unwrap().lanes == 0);
        assert!(view.read(0).unwrap().wrapping_sub(finished.load(SeqCst)) <= 1);
    }
}
