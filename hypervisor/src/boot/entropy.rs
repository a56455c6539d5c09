//! Gathers entropy from every source that the machine has.

use aarch64_cpu::asm::random::ArmRng;
use xomvisor_guest_loader::keys::{Entropy, Error, KEYS_SIZE, Keys, Seeds};
use xomvisor_guest_loader::tree::Node;
use xomvisor_guest_loader::uefi;

use crate::drivers::firmware;

/// From Arm's True Random Number Generator Firmware Interface, DEN0098.
const TRNG_VERSION: u32 = 0x8400_0050;
const TRNG_RND64: u32 = 0xc400_0053;
const TRNG_BITS: u64 = 192;

/// How many times to ask a source, which may have nothing ready.
const ATTEMPTS: usize = 64;

/// The keys and the guest's seeds. Entropy is required only if real keys are.
pub fn derive(
    chosen: Option<&Node>,
    test_keys: Option<&[u8; KEYS_SIZE]>,
    protected: bool,
    is_ram_wiped: bool,
) -> Result<(Option<Keys>, Option<Seeds>), Error> {
    let mut pool = Entropy::default();
    let sources = [
        ("the device tree", chosen.is_some_and(|chosen| pool.add_seeds(chosen))),
        (
            "UEFI",
            chosen
                .and_then(|it| it.bytes(uefi::SEED))
                .is_some_and(|seed| !seed.is_empty() && pool.add(seed)),
        ),
        ("RNDR", add_rndr(&mut pool)),
        ("the firmware's TRNG", add_trng(&mut pool)),
    ];
    let used: alloc::vec::Vec<_> =
        sources.iter().filter(|(_, gave)| *gave).map(|(name, _)| *name).collect();
    let needs_real_keys = protected && test_keys.is_none();
    let (keys, seeds) = match pool.derive() {
        Ok((keys, seeds)) => {
            log::info!("entropy from {}", used.join(" and "));
            (Some(keys), Some(seeds))
        }
        Err(error) if needs_real_keys => return Err(error),
        Err(_) => (None, None),
    };
    let has_own_source = sources[2..].iter().any(|(_, gave)| *gave);
    if needs_real_keys && !has_own_source && !is_ram_wiped {
        log::warn!(
            "the keys follow from the tree's seed alone: if a boot loader keeps a copy, set free-memory = \"wipe\""
        );
    }
    Ok((test_keys.map(Keys::fixed).or(keys), seeds))
}

fn add_rndr(pool: &mut Entropy) -> bool {
    let Some(rng) = ArmRng::new() else { return false };
    let words = (0..ATTEMPTS).filter_map(|_| rng.rndrss()).take(4);
    words.filter(|word| pool.add(&word.to_le_bytes())).count() != 0
}

fn add_trng(pool: &mut Entropy) -> bool {
    if !firmware::takes_any_call() || firmware::forward(TRNG_VERSION, &[])[0] as i32 <= 0 {
        return false;
    }
    let words = (0..ATTEMPTS).find_map(|_| {
        let [status, bits @ ..] = firmware::forward(TRNG_RND64, &[TRNG_BITS]);
        (status as u32 == 0).then_some(bits)
    });
    words.is_some_and(|words| pool.add(words.map(u64::to_le_bytes).as_flattened()))
}
