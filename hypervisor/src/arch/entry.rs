//! The Rust side of `entry.S` and `vectors.S`, and the memory layout that they and the linker script
//! define.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use aarch64_cpu::registers::{
    ELR_EL2, ESR_EL2, FAR_EL2, HCR_EL2, Readable, SCTLR_EL2, SPSR_EL2, Writeable,
};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_guest_loader::machine::MAX_CPUS;
use xomvisor_memory::{Own, Region};
use xomvisor_policy::fields::PSTATE_EL1_MASKED;
use xomvisor_policy::lock::TTBR_FREE;
use xomvisor_policy::mask;
use xomvisor_policy::trap::{Gpr, TTBR0_WRITE};

/// The header's `text_offset`. Being a multiple of 2 MiB, it does not constrain a boot loader.
///
/// It is for QEMU, which puts its device tree 128 MiB into RAM, silently overwriting any guest
/// loaded there, unless this image ends higher. With this value the two take the 4 MiB below
/// 256 MiB, clear of round addresses and inside the smallest RAM that is supported.
const LOAD_OFFSET: u64 = (256 - 4) << 20;
/// The header's flags: little-endian, 4 KiB pages, any placement.
const HEADER_FLAGS: u64 = 0b1010;

const STACK_SHIFT: u64 = 15;
/// A stack and the unmapped page below it.
const STACK_STRIDE: u64 = 1 << STACK_SHIFT;
/// Above a stack is its CPU's count of short exits, where `vectors.S` finds it by SP.
const STACK_TOP: u64 = STACK_STRIDE - 16;
const STACK_SIZE: u64 = STACK_TOP - PAGE_SIZE;

/// What `vectors.S` compares syndromes with. While it is zero, none matches.
static TTBR0_SYNDROME: AtomicU32 = AtomicU32::new(0);

/// The bits of SCTLR_EL2 that are RES1 while HCR_EL2.E2H is 0, with EIS and EOS.
const SCTLR_RES1: u64 = 0x30c5_0830;

core::arch::global_asm!(
    include_str!("entry.S"),
    #[cfg(feature = "bench-key-call")]
    include_str!("key_call.S"),
    include_str!("vectors.S"),
    TTBR0_SYNDROME = sym TTBR0_SYNDROME,
    TTBR_TABLE = const !TTBR_FREE,
    STACK_TOP = const STACK_TOP,
    LOAD_OFFSET = const LOAD_OFFSET,
    HEADER_FLAGS = const HEADER_FLAGS,
    MAX_CPUS = const MAX_CPUS,
    STACK_SHIFT = const STACK_SHIFT,
    STACK_STRIDE = const STACK_STRIDE,
    STACK_SIZE = const STACK_SIZE,
    FRAME_SIZE = const size_of::<Frame>(),
    HCR_AT_RESET = const mask!(HCR_EL2::RW),
    MAIR = const Own::MAIR,
    SCTLR_MMU_OFF = const SCTLR_RES1,
    SCTLR_MMU_ON = const SCTLR_RES1 | mask!(SCTLR_EL2::M, SCTLR_EL2::C, SCTLR_EL2::I, SCTLR_EL2::SA, SCTLR_EL2::WXN),
    MMU_REGISTERS = sym super::mmu::REGISTERS,
    cold_start = sym crate::boot::cold_start,
    warm_start = sym crate::power::warm_start,
    handle_trap = sym crate::trap::handle,
    report_own_fault = sym report_own_fault,
);

unsafe extern "C" {
    safe static __start: [u8; 0];
    safe static __constants: [u8; 0];
    safe static __variables: [u8; 0];
    safe static __stacks: [u8; 0];
    safe static __pool: [u8; 0];
    safe static __end: [u8; 0];
    safe static warm_entry: [u8; 0];

    #[cfg(feature = "bench-key-call")]
    safe fn remember_keys();
    fn enter_guest(x0: u64, wipe_stack: u64) -> !;
}

/// The guest's x0 to x30 during a trap.
#[repr(C, align(16))]
pub struct Frame(pub [u64; 31]);

impl Frame {
    /// Reads a register, or XZR.
    pub fn get(&self, register: Gpr) -> u64 {
        self.0.get(usize::from(register)).copied().unwrap_or(0)
    }

    /// Writes a register, or XZR.
    pub fn set(&mut self, register: Gpr, value: u64) {
        if let Some(slot) = self.0.get_mut(usize::from(register)) {
            *slot = value;
        }
    }
}

fn between(start: &[u8; 0], end: &[u8; 0]) -> Region {
    let (start, end) = (start.as_ptr() as u64, end.as_ptr() as u64);
    Region::new(start, end - start).expect("the linker script orders these")
}

/// All of the memory that the image occupies.
pub fn image() -> Region {
    between(&__start, &__end)
}

/// The part of the image that is the allocator's.
pub fn pool() -> Region {
    between(&__pool, &__end)
}

fn guard_pages() -> impl Iterator<Item = u64> {
    (__stacks.as_ptr() as u64..).step_by(STACK_STRIDE as usize).take(MAX_CPUS)
}

/// From now on `vectors.S` makes a context switch's writes by itself. Until lockdown, Rust must see
/// them.
pub fn start_short_exits() {
    TTBR0_SYNDROME.store(TTBR0_WRITE, Ordering::Relaxed);
    #[cfg(feature = "bench-key-call")]
    remember_keys();
}

/// How many it has made, on all CPUs.
pub fn short_exits() -> u64 {
    // SAFETY: the word is mapped, aligned and zeroed at boot, and is above all use of the stack.
    let count = |guard| unsafe { AtomicU64::from_ptr((guard + STACK_TOP) as *mut u64) };
    guard_pages().fold(0, |sum, guard| sum.wrapping_add(count(guard).load(Ordering::Relaxed)))
}

/// The parts of the image and their permissions. The gaps are the stacks' guard pages.
pub fn segments() -> impl Iterator<Item = (Region, Own)> {
    let stacks =
        guard_pages().filter_map(|guard| Region::new(guard + PAGE_SIZE, STACK_STRIDE - PAGE_SIZE));
    let data = [between(&__variables, &__stacks), pool()].into_iter().chain(stacks);
    [
        (between(&__start, &__constants), Own::Code),
        (between(&__constants, &__variables), Own::Constant),
    ]
    .into_iter()
    .chain(data.map(|region| (region, Own::Data)))
}

/// The address at which firmware is to start a CPU, with the CPU's index as the context.
pub fn warm_entry_address() -> u64 {
    warm_entry.as_ptr() as u64
}

/// Abandons this CPU's stack, wiping it if asked, and starts the guest at `entry`.
///
/// # Safety
///
/// Stage 2 must be on for this CPU, and must hide the hypervisor.
pub unsafe fn start_guest(entry: u64, x0: u64, wipe_stack: bool) -> ! {
    ELR_EL2.set(entry);
    SPSR_EL2.set(PSTATE_EL1_MASKED);
    // SAFETY: the guest cannot reach our memory, as the caller guarantees. The function does not
    // return, so nothing on the stack is used again.
    unsafe { enter_guest(x0, wipe_stack.into()) }
}

extern "C" fn report_own_fault() -> ! {
    let offset = ELR_EL2.get().wrapping_sub(image().start());
    panic!(
        "exception at offset {offset:#x}, ESR_EL2 {:#x}, FAR_EL2 {:#x}",
        ESR_EL2.get(),
        FAR_EL2.get()
    )
}
