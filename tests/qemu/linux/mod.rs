//! Tests on the protected Linux kernel.

mod acpi;
mod approval;
mod audit;
mod branches;
mod check;
mod context;
mod dma;
mod epochs;
mod exceptions;
mod hazards;
mod integrity;
mod keys;
mod logs;
mod machines;
mod modules;
mod patch_series;
mod reports;
mod sealing;
mod secrets;
mod status;
mod sweep;
mod test_hooks;
mod variants;
mod window;

use xomvisor_tests::{Linux, Setup};

/// The configuration of a control.
const NO_LOCKDOWN: &str = "test-skip-lockdown;";
/// That of a control for approval.
const VERIFY: &str = "modules = \"verify\";";

fn with_adversary(setup: Setup) -> Linux {
    let mut linux = Linux::boot(setup);
    linux.run("insmod adversary.ko");
    linux
}

const AUDIT: &str = "enforcement = \"audit\";";

fn with_mistakes(setup: Setup) -> Linux {
    let mut linux = Linux::boot(setup);
    linux.run("insmod mistakes.ko");
    linux
}

/// A command that has `mistakes.ko` make one, in a process of its own. `words` are a name, a context and a count.
fn make(words: &str) -> String {
    format!("sh -c 'echo {words} > /sys/module/mistakes/parameters/make'")
}

/// A pattern for the count and the oops of a failed authentication, in a function that matches `place`.
fn caught(count: u64, limit: u64, place: &str) -> String {
    assert!(!place.split('|').any(str::is_empty), "an empty place would match any function");
    format!(
        r"(?s)authentication failure {count} of {limit}.*Oops - pointer authentication failure.*pc : \w*({place})"
    )
}
