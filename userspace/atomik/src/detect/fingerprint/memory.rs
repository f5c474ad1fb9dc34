//! Whether memory still holds what it held, page by page, on any backend.

use super::{device::Registration, fold, tally::Tally};
use crate::{
    backend::local, engine::hash, table::store::Backend, uapi::ATOMIK_MAX_FP_LENGTH, Atomik, Error,
    Result,
};
use nix::{
    errno::Errno,
    unistd::{sysconf, SysconfVar},
};
use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    sync::{atomic::Ordering::Relaxed, Arc, LazyLock},
};

/// What a buffer held when [`Atomik::fingerprint`] was called, in 8 bytes for each page.
///
/// It borrows nothing, so the buffer may be changed between checks, but it must stay where it is.
///
/// ```
/// let mut cache = vec![0u8; 1 << 20];
/// let baseline = atomik::Atomik::in_process().fingerprint(&cache)?;
/// assert!(!baseline.check(&cache)?.changed);
/// cache[70_000] = 1;
/// assert_eq!(baseline.check(&cache)?.pages_changed, 1);
/// # Ok::<(), atomik::Error>(())
/// ```
pub struct MemoryFingerprint {
    /// The buffer's address and length.
    region: (usize, usize),
    baseline: Baseline,
    /// Through a daemon.
    tally: Option<Tally>,
}

enum Baseline {
    Device(Registration),
    Local(Arc<local::Store>, Scan),
}

/// How memory compares with its baseline.
///
/// ```
/// let mut words = *b"first...second..";
/// let baseline = atomik::Atomik::in_process().fingerprint(&words)?;
/// words.rotate_left(8);
/// let check = baseline.check(&words)?;
/// assert_eq!((check.changed, check.delta), (true, 0));
/// # Ok::<(), atomik::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryCheck {
    /// Whether any page differs, by a hash with a random key. It is true whenever `delta` is not 0.
    pub changed: bool,
    /// The XOR of the aligned 8-byte words then and now. It can be 0 although `changed` is true.
    pub delta: u64,
    /// The pages that the buffer touches.
    pub pages_checked: u64,
    /// Those on which its bytes differ.
    pub pages_changed: u64,
}

/// One pass over a buffer, in this process.
struct Scan {
    page_hashes: Vec<u64>,
    fold: u64,
}

fn page_size() -> usize {
    let size = sysconf(SysconfVar::PAGE_SIZE).ok().flatten();
    size.map_or(4096, |size| size as usize)
}

/// The module's hash, with a key of this process's own.
fn hash_page(bytes: &[u8]) -> u64 {
    static KEY: LazyLock<Vec<u64>> = LazyLock::new(|| {
        let (random, words) = (RandomState::new(), hash::key_words(page_size() / 8));
        (0..words).map(|index| random.hash_one(index)).collect()
    });
    let pairs = bytes.chunks(16).map(|chunk| {
        let pair = u128::from_le_bytes(chunk.try_into().unwrap_or_else(|_| {
            std::array::from_fn(|index| chunk.get(index).copied().unwrap_or(0))
        }));
        [pair as u64, (pair >> 64) as u64]
    });
    hash::hash(&KEY, pairs)
}

impl Scan {
    fn new(memory: &[u8]) -> Self {
        let (address, page) = (memory.as_ptr() as usize, page_size());
        let (first, rest) = memory.split_at((page - address % page).min(memory.len()));
        let mut all = 0;
        let visit = |bytes: &[u8]| {
            all ^= fold(bytes).rotate_left(8 * (bytes.as_ptr() as usize % 8) as u32);
            hash_page(bytes)
        };
        let pages = [first].into_iter().chain(rest.chunks(page));
        Self {
            page_hashes: pages.map(visit).collect(),
            // The module's words are in the machine's byte order.
            fold: u64::from_ne_bytes(all.to_le_bytes()),
        }
    }
}

fn region(memory: &[u8]) -> (usize, usize) {
    (memory.as_ptr() as usize, memory.len())
}

impl Atomik {
    /// Takes the baseline of 1 byte to 1 GiB. The module keeps up to 1024 for one [`Atomik`].
    ///
    /// ```
    /// let nothing = atomik::Atomik::in_process().fingerprint(&[]);
    /// assert!(matches!(nothing, Err(atomik::Error::BadLength(0))));
    /// ```
    pub fn fingerprint(&self, memory: &[u8]) -> Result<MemoryFingerprint> {
        if !(1..=ATOMIK_MAX_FP_LENGTH as usize).contains(&memory.len()) {
            return Err(Error::BadLength(memory.len()));
        }
        let scan = |store: &Arc<local::Store>| Baseline::Local(store.clone(), Scan::new(memory));
        let baseline = match &self.backend {
            Backend::Device(device) => match Registration::new(device.clone(), memory) {
                Err(Errno::ENOSPC) => return Err(Error::TooManyFingerprints),
                result => Baseline::Device(result.map_err(Error::from_errno)?),
            },
            Backend::Local(store) => scan(store),
            // The daemon cannot see this process's memory.
            Backend::Socket(client) => scan(&client.here),
        };
        let region = region(memory);
        let tally = match &self.backend {
            Backend::Socket(client) => Some(Tally::new(client.clone())),
            _ => None,
        };
        Ok(MemoryFingerprint {
            region,
            baseline,
            tally,
        })
    }
}

impl MemoryFingerprint {
    /// Compares `memory`, the same buffer, with the baseline, which stays as it is.
    ///
    /// ```
    /// let buffer = vec![7u8; 100];
    /// let baseline = atomik::Atomik::in_process().fingerprint(&buffer)?;
    /// assert!(matches!(baseline.check(&buffer.clone()), Err(atomik::Error::OtherMemory)));
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn check(&self, memory: &[u8]) -> Result<MemoryCheck> {
        if region(memory) != self.region {
            return Err(Error::OtherMemory);
        }
        let (delta, pages_checked, pages_changed) = match &self.baseline {
            Baseline::Device(registration) => {
                let check = registration.check().map_err(Error::from_errno)?;
                (check.delta, check.pages_checked, check.pages_changed)
            }
            Baseline::Local(store, then) => {
                let now = Scan::new(memory);
                let pages = then.page_hashes.iter().zip(&now.page_hashes);
                let checked = pages.len() as u64;
                let changed = pages.filter(|(then, now)| then != now).count() as u64;
                let changed = changed.max((then.fold != now.fold).into());
                let saved = u64::from(changed == 0) * checked * page_size() as u64;
                store.fp_checks.fetch_add(1, Relaxed);
                store.fp_bytes_saved.fetch_add(saved, Relaxed);
                (then.fold ^ now.fold, checked, changed)
            }
        };
        if let Some(tally) = &self.tally {
            tally.count(pages_changed != 0);
        }
        Ok(MemoryCheck {
            changed: pages_changed != 0,
            delta,
            pages_checked,
            pages_changed,
        })
    }
}

impl fmt::Debug for MemoryFingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryFingerprint")
            .field("len", &self.region.1)
            .finish_non_exhaustive()
    }
}
