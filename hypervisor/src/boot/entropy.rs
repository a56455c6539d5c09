//! Gathers entropy from every source that the machine has.

use aarch64_cpu::asm::random::ArmRng;
use smccc::arch::SMCCC_VERSION;
use smccc::{Call, Smc, psci};
use xomvisor_guest_loader::keys::{Entropy, Error, KEYS_SIZE, Keys, Seeds};
use xomvisor_guest_loader::tree::Node;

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
) -> Result<(Option<Keys>, Option<Seeds>), Error> {
    let mut pool = Entropy::default();
    let sources = [
        ("the device tree", chosen.is_some_and(|chosen| pool.add_seeds(chosen))),
        ("RNDR", add_rndr(&mut pool)),
        ("the firmware's TRNG", add_trng(&mut pool)),
    ];
    let used: alloc::vec::Vec<_> =
        sources.iter().filter(|(_, gave)| *gave).map(|(name, _)| *name).collect();
    let (keys, seeds) = match pool.derive() {
        Err(error) if protected && test_keys.is_none() => return Err(error),
        derived => {
            derived.inspect(|_| log::info!("entropy from {}", used.join(" and "))).ok().unzip()
        }
    };
    if protected && test_keys.is_none() && used == [sources[0].0] {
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
    // Firmware older than SMCCC 1.1 need not survive a call that it does not know.
    let present = psci::psci_features::<Smc>(SMCCC_VERSION).is_ok()
        && Smc::call32(TRNG_VERSION, [0; 7])[0].cast_signed() > 0;
    let mut arguments = [0; 17];
    arguments[0] = TRNG_BITS;
    let mut replies =
        (0..ATTEMPTS).take_while(|_| present).map(|_| Smc::call64(TRNG_RND64, arguments));
    replies.find(|reply| reply[0] as u32 == 0).is_some_and(|reply| {
        pool.add([reply[1], reply[2], reply[3]].map(u64::to_le_bytes).as_flattened())
    })
}
