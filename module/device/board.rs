// SPDX-License-Identifier: GPL-2.0

//! A table's board: its pages, which the first view allocates, and their mappings.

use super::require;
use crate::{
    engine::{BoardMemory, Place, Span},
    sys::{SharedPages, Word, CHARGED},
    uapi::*,
};
use kernel::{
    mm::virt::{flags, VmaMixedMap, VmaNew},
    new_mutex,
    page::PAGE_SIZE,
    prelude::*,
    sync::{Arc, Mutex},
};

/// Where each of the two parts is in a view's or a lane's file.
const OFFSETS: [u64; 2] = [ATOMIK_MAP_CELLS as u64, ATOMIK_MAP_COMMONS as u64];

#[derive(Clone)]
pub(super) struct BoardPages(Arc<[SharedPages; 2]>);

impl BoardMemory for BoardPages {
    type Word = Word;

    fn word(&self, place: Place) -> Option<&Word> {
        let (part, index) = place.locate();
        self.0[part].words().get(index)
    }
}

pub(super) struct Board(Pin<KBox<Mutex<Option<BoardPages>>>>);

impl Board {
    pub(super) fn new() -> Result<Self> {
        KBox::pin_init(new_mutex!(None, "atomik_board"), CHARGED).map(Self)
    }

    fn get(&self) -> Option<BoardPages> {
        self.0.lock().clone()
    }

    pub(super) fn get_or_make(&self, contexts: u32) -> Result<BoardPages> {
        if let Some(pages) = self.get() {
            return Ok(pages);
        }
        let [cells, commons] = Place::sizes(contexts);
        let pages = [SharedPages::new(cells)?, SharedPages::new(commons)?];
        let pages = BoardPages(Arc::new(pages, CHARGED)?);
        let kept = self.0.lock().get_or_insert_with(|| pages.clone()).clone();
        Ok(kept)
    }

    /// Before the first view there are no pages, and a lane's header gives no reason to touch them.
    pub(super) fn fault(&self, vma: &VmaMixedMap, address: usize, offset: u64) -> Result {
        let part = usize::from(offset >= OFFSETS[1]);
        let offset = offset.checked_sub(OFFSETS[part]).ok_or(EFAULT)?;
        self.get().ok_or(EFAULT)?.0[part].insert(vma, address, offset as usize)
    }
}

/// Checks a mapping of one part, as far as the end of `span`. Its pages come as they are touched.
pub(super) fn map(vma: &VmaNew, offset: u64, span: Span, may_write: bool) -> Result {
    let part = OFFSETS.iter().position(|&it| it == offset).ok_or(EINVAL)?;
    let size = Place::sizes(span.addresses().end)[part].next_multiple_of(PAGE_SIZE);
    require(vma.end() - vma.start() == size && vma.flags() & flags::SHARED != 0)?;
    if !may_write || offset == ATOMIK_MAP_CELLS.into() {
        vma.try_clear_maywrite().map_err(|_| EACCES)?;
    }
    vma.set_dontdump();
    Ok(())
}
