//! XOR of a slice into words that another thread, or the kernel, reads meanwhile.
//!
//! The vector loops are assembly for two reasons. Rust has no vector form of an atomic store, and
//! an ordinary one would race with the reader; but the processors write each aligned 8-byte
//! element of a vector whole, which is all that a relaxed store promises. And the oldest
//! supported compiler has no AVX-512 intrinsics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The words of one turn of a vector loop.
const BLOCK: usize = 32;

/// XORs `blocks` blocks, at least one, from the second pointer into the first, which is aligned to
/// 64 bytes.
type Kernel = unsafe fn(*mut u64, *const u64, usize);

/// Declares a [`Kernel`] from the registers of its arguments and its lines.
macro_rules! kernel {
    ($name:ident, [$to:tt, $from:tt, $blocks:tt], $($line:expr),* $(,)?) => {
        /// # Safety
        ///
        /// The CPU has these instructions, and the arguments are as [`Kernel`] says.
        unsafe fn $name(to: *mut u64, from: *const u64, blocks: usize) {
            // SAFETY: The loop touches `blocks` blocks at each pointer, and only registers that a
            // C function may overwrite.
            unsafe {
                std::arch::asm!($($line),*, inout($to) to => _, inout($from) from => _,
                    inout($blocks) blocks => _, clobber_abi("C"), options(nostack));
            }
        }
    };
}

/// Declares a [`Kernel`] from the lines that XOR one block from `rsi` into `rdi`.
#[cfg(target_arch = "x86_64")]
macro_rules! x86_kernel {
    ($name:ident, $($line:expr),* $(,)?) => {
        kernel!($name, ["rdi", "rsi", "rdx"], ".p2align 5", "2:", $($line),*,
            "add rsi, 256", "add rdi, 256", "dec rdx", "jnz 2b", "vzeroupper");
    };
}

#[cfg(target_arch = "x86_64")]
x86_kernel!(
    avx512,
    ".irp n, 0, 1, 2, 3",
    "vmovdqu64 zmm\\n, [rsi + 64 * \\n]",
    "vpxorq zmm\\n, zmm\\n, [rdi + 64 * \\n]",
    "vmovdqa64 [rdi + 64 * \\n], zmm\\n",
    ".endr",
);

#[cfg(target_arch = "x86_64")]
x86_kernel!(
    avx2_plain,
    ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
    "vmovdqu ymm\\n, [rsi + 32 * \\n]",
    "vpxor ymm\\n, ymm\\n, [rdi + 32 * \\n]",
    "vmovdqa [rdi + 32 * \\n], ymm\\n",
    ".endr",
);

// For a source that is 16 bytes off, as half of `malloc`'s blocks are. Every other load would
// cross a cache line, so this makes each vector from the halves of two aligned ones.
#[cfg(target_arch = "x86_64")]
x86_kernel!(
    avx2_halves,
    "vbroadcasti128 ymm0, [rsi]",
    ".irp n, 0, 64, 128, 192",
    "vmovdqu ymm1, [rsi + \\n + 16]",
    "vperm2i128 ymm2, ymm0, ymm1, 0x21",
    "vpxor ymm2, ymm2, [rdi + \\n]",
    "vmovdqa [rdi + \\n], ymm2",
    ".if \\n < 192",
    "vmovdqu ymm0, [rsi + \\n + 48]",
    ".else",
    // A whole vector would end past the block.
    "vmovdqu xmm0, [rsi + \\n + 48]",
    ".endif",
    "vperm2i128 ymm2, ymm1, ymm0, 0x21",
    "vpxor ymm2, ymm2, [rdi + \\n + 32]",
    "vmovdqa [rdi + \\n + 32], ymm2",
    ".endr",
);

/// # Safety
///
/// The CPU has AVX2, and the arguments are as [`Kernel`] says.
#[cfg(target_arch = "x86_64")]
unsafe fn avx2(to: *mut u64, from: *const u64, blocks: usize) {
    let kernel: Kernel = match from.addr() % 32 {
        16 => avx2_halves,
        _ => avx2_plain,
    };
    // SAFETY: Either asks what this function does.
    unsafe { kernel(to, from, blocks) }
}

#[cfg(target_arch = "aarch64")]
kernel!(
    neon,
    ["x0", "x1", "x2"],
    "2:",
    ".rept 4",
    "ld1 {{v0.2d-v3.2d}}, [x1], #64",
    "ld1 {{v4.2d-v7.2d}}, [x0]",
    "eor v0.16b, v0.16b, v4.16b",
    "eor v1.16b, v1.16b, v5.16b",
    "eor v2.16b, v2.16b, v6.16b",
    "eor v3.16b, v3.16b, v7.16b",
    "st1 {{v0.2d-v3.2d}}, [x0], #64",
    ".endr",
    "subs x2, x2, #1",
    "b.ne 2b",
);

/// The kernels that this CPU can run, the widest first.
fn kernels() -> impl Iterator<Item = Kernel> {
    let all: [(bool, Kernel); KERNELS] = [
        #[cfg(target_arch = "x86_64")]
        (std::arch::is_x86_feature_detected!("avx512f"), avx512),
        #[cfg(target_arch = "x86_64")]
        (std::arch::is_x86_feature_detected!("avx2"), avx2),
        #[cfg(target_arch = "aarch64")]
        (std::arch::is_aarch64_feature_detected!("neon"), neon),
    ];
    all.into_iter()
        .filter_map(|(present, kernel)| present.then_some(kernel))
}

const KERNELS: usize =
    2 * cfg!(target_arch = "x86_64") as usize + cfg!(target_arch = "aarch64") as usize;

fn scalar(words: &[AtomicU64], deltas: &[u64]) {
    for (word, delta) in words.iter().zip(deltas) {
        word.store(word.load(Relaxed) ^ delta, Relaxed);
    }
}

/// The caller is the only writer of `words`.
pub(super) fn xor(words: &[AtomicU64], deltas: &[u64]) {
    xor_with(kernels().next(), words, deltas);
}

/// `kernel` comes from [`kernels`].
fn xor_with(kernel: Option<Kernel>, words: &[AtomicU64], deltas: &[u64]) {
    assert_eq!(words.len(), deltas.len());
    let head = words.as_ptr().align_offset(64).min(words.len());
    let blocks = (words.len() - head) / BLOCK;
    let (Some(kernel), 1..) = (kernel, blocks) else {
        return scalar(words, deltas);
    };
    let tail = head + blocks * BLOCK;
    scalar(&words[..head], &deltas[..head]);
    // SAFETY: The CPU has the kernel's instructions, both slices hold `blocks` blocks from `head`,
    // `words` is aligned there, and an atomic may be written through a shared reference.
    unsafe {
        kernel(
            words[head..].as_ptr().cast_mut().cast(),
            deltas[head..].as_ptr(),
            blocks,
        )
    };
    scalar(&words[tail..], &deltas[tail..]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kernel_xors_exactly_its_slice_at_every_alignment() {
        let value = |n: usize| (n as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let deltas: Vec<_> = (1000..1200).map(value).collect();
        let ways = kernels().map(Some).chain([None]);
        for (kernel, shift) in ways.flat_map(|kernel| (0..4).map(move |shift| (kernel, shift))) {
            for (start, len) in (0..9).flat_map(|start| (0..140).map(move |len| (start, len))) {
                let words: Vec<_> = (0..160).map(value).map(AtomicU64::new).collect();
                // Each place within a vector, once the words have reached a vector's start.
                let skew = deltas.as_ptr().align_offset(32) + words.as_ptr().addr() / 8 + shift;
                let deltas = &deltas[skew % 4..];
                xor_with(
                    kernel,
                    &words[start..start + len],
                    &deltas[start..start + len],
                );
                for (n, word) in words.iter().enumerate() {
                    let delta = if (start..start + len).contains(&n) {
                        deltas[n]
                    } else {
                        0
                    };
                    assert_eq!(
                        word.load(Relaxed),
                        value(n) ^ delta,
                        "{start} + {len}, shift {shift}, word {n}"
                    );
                }
            }
        }
    }
}
