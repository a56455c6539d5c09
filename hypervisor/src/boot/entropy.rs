//! Gathers entropy from every source that the machine has.

use aarch64_cpu::asm::random::ArmRng;
use xomvisor_guest_loader::keys::{Entropy, Error, KEYS_SIZE, Keys, Seeds};
use xomvisor_guest_loader::tree::Node;

use crate::drivers::firmware;

/// How many times to ask a source, which may have nothing ready.
const ATTEMPTS: usize = 64;

/// The keys and the guest's seeds. Entropy is required only if real keys are.
pub fn derive(
    chosen: Option<&Node>,
    test_keys: Option<&[u8; KEYS_SIZE]>,
    protected: bool,
) -> Result<(Option<Keys>, Option<Seeds>), Error> {
    let mut pool = Entropy::default();
    let sources = [
        ("the device tree", chosen.is_some_and(|chosen| pool.add_seeds(chosen))),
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
    if needs_real_keys && used == [sources[0].0] {
        log::warn!(
            "the keys follow from the tree's seed alone: make sure that no boot loader keeps a copy"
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
    if !firmware::has_trng() {
        return false;
    }
    let words = (0..ATTEMPTS).find_map(|_| firmware::random());
    words.is_some_and(|words| pool.add(words.map(u64::to_le_bytes).as_flattened()))
}
