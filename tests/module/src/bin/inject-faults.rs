//! Fails each allocation and each user copy of each call in turn. Needs the debug kernel.
//! With arguments, it tries only the calls whose names contain one of them.

use atomik_module_tests::scene::{Case, Scene, CASES};
use atomik_testkit::process::pin;
use nix::{errno::Errno, Result};
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    process::ExitCode,
};

/// The kernel's countdown of this thread's chances to fail.
struct Countdown(File);

impl Countdown {
    fn new() -> Self {
        for (file, value) in [
            ("failslab/ignore-gfp-wait", "N"),
            ("failslab/verbose", "0"),
            ("fail_page_alloc/ignore-gfp-wait", "N"),
            ("fail_page_alloc/ignore-gfp-highmem", "N"),
            ("fail_page_alloc/verbose", "0"),
            ("fail_usercopy/verbose", "0"),
        ] {
            fs::write(format!("/sys/kernel/debug/{file}"), value)
                .expect("this needs the debug kernel: run `make test-debug`");
        }
        let mut options = File::options();
        let file = options
            .read(true)
            .write(true)
            .open("/proc/thread-self/fail-nth");
        Self(file.unwrap())
    }

    /// Whether a slab needs a new page varies, and shifts the count; so one pass leaves pages out.
    fn count_pages(&self, count: bool) {
        let least_order = if count { "0" } else { "99" };
        fs::write("/sys/kernel/debug/fail_page_alloc/min-order", least_order).unwrap();
    }

    /// Runs `call` with its `nth` chance failing. `None` if it did not have that many.
    fn fail(&self, nth: u32, call: impl FnOnce() -> Result<()>) -> Option<Result<()>> {
        let (text, mut left) = (nth.to_string(), [0; 2]);
        self.0.write_at(text.as_bytes(), 0).unwrap();
        let result = call();
        // If the count is still running, it may strike either of these.
        let struck = self.0.read_at(&mut left, 0).is_ok() && left == *b"0\n";
        while self.0.write_at(b"0", 0).is_err() {}
        struck.then_some(result)
    }
}

/// How the faults ended.
#[derive(Default)]
struct Tally {
    no_memory: u32,
    bad_copy: u32,
    /// The call did its work all the same: the kernel tried again, or did without.
    absorbed: u32,
    /// The copy of the result failed after the change, as when the caller unmaps it meanwhile.
    result_lost: u32,
    wrong: u32,
}

/// Returns how many faults there were to try.
fn try_each_fault(countdown: &Countdown, case: &Case, tally: &mut Tally) -> u32 {
    let mut scene = Scene::default();
    let before = scene.view();
    (case.call)(&mut scene).unwrap();
    let after = scene.view();
    drop(scene);
    let (mut nth, mut misses) = (1, 0);
    while misses < 2 {
        let mut scene = Scene::default();
        assert_eq!(
            scene.view(),
            before,
            "{}: a scene left something",
            case.name
        );
        let Some(result) = countdown.fail(nth, || (case.call)(&mut scene)) else {
            misses += 1;
            continue;
        };
        let view = scene.view();
        *match result {
            Ok(()) if view == after => &mut tally.absorbed,
            Err(Errno::ENOMEM) if view == before => &mut tally.no_memory,
            Err(Errno::EFAULT) if view == before => &mut tally.bad_copy,
            Err(Errno::EFAULT) if view == after && case.reports_the_past => &mut tally.result_lost,
            _ => {
                let state = if view == after {
                    "the call's effect"
                } else {
                    "another state"
                };
                println!(
                    "WRONG: fault {nth} in {} gave {result:?}, with {state}",
                    case.name
                );
                &mut tally.wrong
            }
        } += 1;
        (nth, misses) = (nth + 1, 0);
    }
    assert!(nth > 1, "{}: no fault was injected", case.name);
    nth - 1
}

fn main() -> ExitCode {
    pin(0);
    let (countdown, mut tally) = (Countdown::new(), Tally::default());
    let words: Vec<_> = std::env::args().skip(1).collect();
    let named = |case: &&Case| words.iter().any(|word| case.name.contains(word));
    let cases = Vec::from_iter(CASES.iter().filter(|case| words.is_empty() || named(case)));
    for case in &cases {
        let faults = [false, true].map(|pages| {
            countdown.count_pages(pages);
            try_each_fault(&countdown, case, &mut tally)
        });
        println!("{:>4} faults in {}", faults[0] + faults[1], case.name);
    }
    println!(
        "{} calls: {} ENOMEM and {} EFAULT with nothing changed, {} absorbed, {} results lost, \
         {} wrong",
        cases.len(),
        tally.no_memory,
        tally.bad_copy,
        tally.absorbed,
        tally.result_lost,
        tally.wrong
    );
    u8::from(tally.wrong > 0 || tally.no_memory == 0 || tally.bad_copy == 0).into()
}
