//! Running one job on each core.

use std::{panic, sync::LazyLock, thread};

/// With more, each thread's share of the memory would be too small to be of use.
const MAX_THREADS: usize = 8;

pub fn count() -> usize {
    static COUNT: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, |n| n.get().min(MAX_THREADS)));
    *COUNT
}

/// Calls `work` for all of `items` at once, the first on this thread.
pub fn each<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    let (mut items, work) = (items.into_iter(), &work);
    thread::scope(|scope| {
        let first = items.next();
        let others: Vec<_> = items.map(|item| scope.spawn(move || work(item))).collect();
        let joined = others.into_iter().map(|thread| thread.join());
        let joined = joined.map(|result| result.unwrap_or_else(|it| panic::resume_unwind(it)));
        first.map(work).into_iter().chain(joined).collect()
    })
}
