//! What a kernel and its settings give up, beside the protections that a machine may lack. The guest shows this to
//! its operator, and the host names it when it works out a boot's measurements.

use alloc::vec::Vec;

use xomvisor_abi::descriptor::Descriptor;

use crate::config::Config;

/// The first version of the descriptor whose kernel halts at an exception that it could not safely resume.
pub const HALTING_VERSION: u32 = 3;

/// With more guesses than this in one boot, the chance of a forgery is above 1 in 1,000.
const MOST_GUESSES: u32 = 32;

/// One thing that is not in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortcoming {
    /// What it is.
    pub name: &'static str,
    /// Why it is not in force.
    pub reason: &'static str,
    /// The kernel is not protected without it. Otherwise, the settings' owner vouches for it.
    pub is_essential: bool,
}

/// All that decides them.
pub struct Boot<'a> {
    /// The settings.
    pub config: &'a Config,
    /// `test-keys` is among them.
    pub has_test_keys: bool,
    /// The kernel's descriptor.
    pub kernel: &'a Descriptor,
    /// Any module that passes the verifier may load.
    pub takes_any_module: bool,
}

impl Boot<'_> {
    /// Those that this boot has.
    pub fn shortcomings(&self) -> Vec<Shortcoming> {
        let config = self.config;
        let essential = [
            (config.audit, "enforcement", "it is \"audit\", so a wrong signature is let through"),
            (config.failure_limit > MOST_GUESSES, "guess limit", "pac-failure-limit is above 32"),
            (self.has_test_keys, "secret keys", "test-keys is set"),
            (self.takes_any_module, "module approval", "modules is \"verify\""),
            (self.kernel.version < HALTING_VERSION, "fatal exceptions", "the kernel is too old"),
        ];
        let on_trust = [
            (
                !config.no_dma_devices.is_empty(),
                "device checks",
                "no-dma-devices is taken on trust",
            ),
            (!config.firmware_calls.is_empty(), "call checks", "firmware-calls is taken on trust"),
            (config.wipe_free_memory == Some(false), "wiped seeds", "free-memory is \"keep\""),
            (config.writable_flash == Some(true), "read-only flash", "flash is \"writable\""),
        ];
        let mut found = Vec::new();
        for (list, is_essential) in [(&essential[..], true), (&on_trust, false)] {
            for &(applies, name, reason) in list {
                if applies {
                    found.push(Shortcoming { name, reason, is_essential });
                }
            }
        }
        found
    }
}
