//! Reading and replacing the whole of a digest in a table.

use super::{
    cell::{self, COUNTS_PER_WORD},
    layout::{held, Layout, CONTEXTS_PER_CELL, KEY_COLUMNS},
    ledger, Digest, Sign, KEY_BYTES,
};
use crate::{
    engine::Op,
    uapi::{ATOMIK_OP_ACCUM, ATOMIK_OP_EXPECT},
    Context, Error, Result, Table,
};

impl Digest {
    /// The size of a table that holds it.
    ///
    /// ```
    /// assert_eq!(atomik::Digest::default().contexts(), 65_536);
    /// ```
    pub fn contexts(&self) -> u32 {
        (self.cells.len() * CONTEXTS_PER_CELL) as u32
    }

    /// Turns `states`, those of a table that holds a digest of this size, into this digest's. Sound
    /// ledgers stay as their owners know them, and the shared one makes up the difference.
    fn overwrite(&self, layout: Layout, states: &mut [u64]) {
        states[KEY_COLUMNS as usize] = self.key_columns;
        let words = self.cells.iter().flat_map(|cell| cell.words);
        for (state, word) in states[layout.cell_words()].iter_mut().zip(words) {
            *state = word;
        }
        self.write_notes(layout, states);
        let mut rest: Vec<_> = cell::pack_counts(&self.cells).collect();
        for range in layout.ledgers().skip(1) {
            match ledger::counts(&states[range.clone()]) {
                // Modulo 4, to add three times is to subtract.
                Some(counts) => {
                    (0..Sign::Minus as u8).for_each(|_| ledger::add_all(&mut rest, counts));
                }
                None => ledger::fill(&mut states[range], &vec![0; rest.len()]),
            }
        }
        let shared = &mut states[layout.shared_ledger()];
        shared[ledger::OWNER] = shared[ledger::OWNER].wrapping_add(1);
        ledger::fill(shared, &rest);
    }
}

impl Table {
    /// The digest that this table holds, from one instant.
    ///
    /// ```
    /// let ordinary = atomik::Atomik::in_process().table(65_536)?;
    /// assert!(matches!(ordinary.digest(), Err(atomik::Error::NotADigest)));
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn digest(&self) -> Result<Digest> {
        let (layout, states) = (Layout::of(self)?, self.states()?);
        let mut sums = vec![0; layout.cells / COUNTS_PER_WORD];
        for range in layout.ledgers() {
            let counts = ledger::counts(&states[range]).ok_or(Error::SpoiltDigest)?;
            ledger::add_all(&mut sums, counts);
        }
        let cells = cell::unpack(&states[layout.cell_words()], &sums);
        let mut digest = Digest::of_cells(cells, states[KEY_COLUMNS as usize], KEY_BYTES);
        digest.read_notes(layout, &states);
        (Some(digest).filter(Digest::is_sound)).ok_or(Error::SpoiltDigest)
    }

    /// Replaces the digest that this table holds, at one instant. The table has
    /// [`Digest::contexts`] contexts, and holds a digest or only zeros. Its
    /// [`LiveDigest`](crate::LiveDigest)s go on from the new one.
    ///
    /// ```
    /// let mut digest = atomik::Digest::default();
    /// digest.insert(&atomik::Row::new("7"));
    /// let table = atomik::Atomik::in_process().table(digest.contexts())?;
    /// table.set_digest(&digest)?;
    /// assert_eq!(table.digest()?, digest);
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn set_digest(&self, digest: &Digest) -> Result<()> {
        self.check_size(digest.contexts())?;
        let layout = Layout::prepare(self)?;
        let turn = layout.shared_ledger().start + ledger::OWNER;
        loop {
            let old = self.states()?;
            let mut new = old.clone();
            digest.overwrite(layout, &mut new);
            // As deltas, so that rows written since the snapshot stay.
            let deltas = (0..).zip(old.iter().zip(new).map(|(old, new)| old ^ new));
            let accums = deltas.filter(|&(_, delta)| delta != 0);
            let mut ops = vec![Op::new(ATOMIK_OP_EXPECT, turn as u32, old[turn])];
            ops.extend(accums.map(|(addr, delta)| Op::new(ATOMIK_OP_ACCUM, addr, delta)));
            if held(self.transact(&mut ops))? {
                return Ok(());
            }
        }
    }

    fn states(&self) -> Result<Vec<u64>> {
        Ok(self.snapshot()?.iter().map(Context::state).collect())
    }
}
