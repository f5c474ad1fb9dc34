//! A checker of linearizability, for histories in which each write sets a bit of its own.
//!
//! A read then shows which writes came before it. So the reads must form a chain of growing sets,
//! and each write lies just before the first read that has it. That settles the order, apart from
//! that of neighbours which commute. The history is linearizable exactly if this order puts no call
//! after one that began when it had ended.

use std::time::Instant;

#[derive(Clone, Copy, Debug)]
pub struct Write<T = Instant> {
    pub bit: usize,
    pub began: T,
    /// `None` if its outcome is unknown: it may take effect at any later time, or never.
    pub ended: Option<T>,
}

#[derive(Clone)]
pub struct Read<T = Instant> {
    pub words: Vec<u64>,
    pub began: T,
    pub ended: T,
}

pub fn check<T: Copy + Ord>(writes: &[Write<T>], reads: &[Read<T>]) -> Result<(), String> {
    let size = |read: &Read<T>| {
        read.words
            .iter()
            .map(|word| word.count_ones() as usize)
            .sum::<usize>()
    };
    let mut reads: Vec<_> = reads.iter().map(|read| (size(read), read)).collect();
    reads.sort_by_key(|read| read.0);
    for pair in reads.windows(2) {
        let only = |one: &Read<T>, other: &Read<T>| {
            let mut words = one
                .words
                .iter()
                .zip(&other.words)
                .map(|(one, other)| one & !other)
                .enumerate();
            words
                .find(|word| word.1 != 0)
                .map(|(index, word)| 64 * index + word.trailing_zeros() as usize)
        };
        if let Some((one, other)) = only(pair[0].1, pair[1].1).zip(only(pair[1].1, pair[0].1)) {
            return Err(format!(
                "two reads saw writes {one} and {other} in opposite orders"
            ));
        }
    }
    // Each call with its place: reads of n writes have 2n + 1, and the writes that are new in them 2n.
    let (mut calls, mut seen) = (Vec::new(), 0);
    for write in writes {
        let lacks =
            |read: &(_, &Read<T>)| (read.1.words[write.bit / 64] >> (write.bit % 64)) & 1 == 0;
        let first = reads.get(reads.partition_point(lacks));
        seen += usize::from(first.is_some());
        let place = first.map_or(usize::MAX, |read| 2 * read.0);
        calls.push((
            place,
            write.began,
            write.ended,
            format!("write {}", write.bit),
        ));
    }
    if reads.last().is_some_and(|read| read.0 != seen) {
        return Err("a read saw a write that was never made, or was refused".into());
    }
    for (size, read) in reads {
        calls.push((
            2 * size + 1,
            read.began,
            Some(read.ended),
            format!("a read of {size} writes"),
        ));
    }
    calls.sort_by_key(|call| call.0);
    let mut latest: Option<(T, &str)> = None;
    for group in calls.chunk_by(|a, b| a.0 == b.0) {
        for (_, _, ended, name) in group {
            if let Some((_, other)) =
                latest.filter(|(began, _)| ended.is_some_and(|end| end < *began))
            {
                return Err(format!(
                    "{name} took effect after {other}, but had ended before that began"
                ));
            }
        }
        latest = latest.max(group.iter().map(|call| (call.1, call.3.as_str())).max());
    }
    Ok(())
}

/// Whether the calls that are `left` can follow `state`, by trying every order.
fn search(writes: &[Write<u8>], reads: &[Read<u8>], left: u32, state: u64) -> bool {
    let spans = writes.iter().map(|write| (write.began, write.ended));
    let spans = spans.chain(reads.iter().map(|read| (read.began, Some(read.ended))));
    let open: Vec<_> = spans
        .enumerate()
        .filter(|call| (left >> call.0) & 1 == 1)
        .collect();
    let Some(first_end) = open.iter().filter_map(|call| call.1 .1).min() else {
        return true;
    };
    open.iter()
        .filter(|call| call.1 .0 <= first_end)
        .any(|&(index, _)| {
            let next = match writes.get(index) {
                Some(write) => Some(state | (1 << write.bit)),
                None => Some(state).filter(|_| reads[index - writes.len()].words == [state]),
            };
            next.is_some_and(|next| search(writes, reads, left & !(1 << index), next))
        })
}

#[test]
fn the_checker_agrees_with_a_search_of_every_order() {
    let (random, mut linearizable) = (&mut fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let write = |bit| {
            let began = random.u8(..8);
            Write {
                bit,
                began,
                ended: (random.u8(..4) > 0).then(|| began + random.u8(..8)),
            }
        };
        let writes = [0, 1, 2].map(write);
        let reads = [(); 3].map(|()| {
            let began = random.u8(..10);
            Read {
                words: vec![random.u64(..9)],
                began,
                ended: began + random.u8(..6),
            }
        });
        let verdict = search(&writes, &reads, 0b111_111, 0);
        assert_eq!(check(&writes, &reads).is_ok(), verdict);
        linearizable += u32::from(verdict);
    }
    assert!((1000..19_000).contains(&linearizable), "{linearizable}");
}
