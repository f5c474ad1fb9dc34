// SPDX-License-Identifier: GPL-2.0

//! FP_REGISTER, FP_CHECK and FP_UNREGISTER.
//!
//! The range is copied a page at a time, with no lock held and no page pinned.

use super::{require, stats, OpenFile, STATE};
use crate::{
    engine::hash,
    sys::{self, user, user::InOut, Caller},
    uapi::*,
};
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*, sync::Arc};

const PAGE: u64 = PAGE_SIZE as u64;
const WORD: usize = size_of::<u64>();
pub(super) const KEY_WORDS: usize = hash::key_words(PAGE_SIZE / WORD);

/// What a range held at its registration.
pub(super) struct Fingerprint {
    range: Range<u64>,
    page_hashes: KVVec<u64>,
    fold: u64,
}

/// Gives `visit` the hash of each page's part of `range`, and returns the XOR of all its words.
fn scan(range: &Range<u64>, mut visit: impl FnMut(usize, u64)) -> Result<u64> {
    let mut buffer = sys::array(PAGE_SIZE / WORD, || 0u64)?;
    let mut fold = 0;
    for (index, page) in (range.start / PAGE..range.end.div_ceil(PAGE)).enumerate() {
        if Caller::fatal_signal_pending() {
            return Err(EINTR);
        }
        let start = range.start.max(page * PAGE);
        let len = (range.end - start).min(PAGE - start % PAGE) as usize;
        // Words keep their alignment, and bytes outside the range count as 0.
        let lead = start as usize % WORD;
        let used = (lead + len).div_ceil(WORD);
        let words = &mut buffer[..used.next_multiple_of(2)];
        words[0] = 0;
        words[used - 1..].fill(0);
        user::read_slice(start, &mut user::bytes_mut(words)[lead..lead + len])?;
        fold = words.iter().fold(fold, |fold, word| fold ^ word);
        let pairs = words.chunks_exact(2).map(|pair| [pair[0], pair[1]]);
        visit(index, hash::hash(&STATE.get().fingerprint_key, pairs));
    }
    Ok(fold)
}

impl OpenFile {
    pub(super) fn register_fingerprint(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_fp_register_args>::read(argument)?;
        require((1..=ATOMIK_MAX_FP_LENGTH.into()).contains(&args.length))?;
        let range = args.user_addr..args.user_addr.checked_add(args.length).ok_or(EOVERFLOW)?;
        let pages = range.end.div_ceil(PAGE) - range.start / PAGE;
        let mut page_hashes = sys::array(pages as usize, || 0)?;
        let fingerprint = Fingerprint {
            fold: scan(&range, |index, hash| page_hashes[index] = hash)?,
            range,
            page_hashes,
        };
        let fingerprint = Arc::new(fingerprint, sys::CHARGED)?;
        let report = args.reporter(|args| &mut args.fp_id);
        self.fingerprints.add(fingerprint, report, || Ok(()))
    }

    pub(super) fn check_fingerprint(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_fp_check_args>::read(argument)?;
        let then = self.fingerprints.get(args.fp_id)?;
        let mut changed = 0;
        let fold = scan(&then.range, |index, hash| {
            changed += u64::from(then.page_hashes[index] != hash);
        })?;
        // A different fold proves a change, whatever the hashes say.
        let changed = changed.max((then.fold != fold).into());
        args.changed = (changed != 0).into();
        args.delta = then.fold ^ fold;
        args.pages_checked = then.page_hashes.len() as u64;
        args.pages_changed = changed;
        args.reply()?;
        stats::count_check((changed == 0).then_some(args.pages_checked * PAGE));
        Ok(())
    }

    pub(super) fn unregister_fingerprint(&self, argument: u64) -> Result {
        self.fingerprints.remove(user::read(argument)?).map(drop)
    }
}
