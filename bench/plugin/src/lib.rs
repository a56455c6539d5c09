//! A QEMU plugin that counts what one CPU executes, at every exception level.
//!
//! It appends a line of JSON with its totals to the file `out=` when the guest starts, when its first
//! process starts, and at each mark that a program executes. `el2=` gives the hexadecimal address of
//! xomvisor. With `trace=on` each line also has the kernel's signings of LR that are new since the last.

#![allow(unsafe_code, reason = "QEMU's interface is C")]

mod qemu;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, OnceLock};

use xomvisor_abi::MAX_HYPERVISOR_SIZE;
use xomvisor_policy::fields::is_el0;
use xomvisor_policy::trap::Trap;

use self::qemu::{Counter, Handle, Instruction};

/// `hint #111`, which no CPU gives a meaning. `bench/guest/measure.h` has it too.
const MARK: u32 = 0xd503_2dff;
const ERET: u32 = 0xd69f_03e0;
/// `pacia x30, x16`.
const SIGN_LR: u32 = 0xdac1_021e;
/// HCR_EL2.TGE, which is set while a KVM host runs its own tasks.
const TGE: u64 = 1 << 27;
/// PSTATE.EL, and its value at EL2.
const EL_MASK: u64 = 0b11 << 2;
const AT_EL2: u64 = 2 << 2;
const LR: u32 = 30;

#[unsafe(export_name = "qemu_plugin_version")]
static VERSION: c_int = 4;

struct State {
    out: File,
    hypervisor: Range<u64>,
    registers: HashMap<String, Handle>,
    instructions: Counter,
    el2: Counter,
    /// Pointer authentication instructions on LR, and on other pointers.
    pauth_returns: Counter,
    pauth_pointers: Counter,
    /// For each cause, the exits and their instructions.
    exits: BTreeMap<String, [u64; 2]>,
    el2_at_last_exit: Option<u64>,
    init_has_started: bool,
    trace: Option<Trace>,
}

/// Its place, SP and modifier.
type Signing = [u64; 3];

#[derive(Default)]
struct Trace {
    seen: HashSet<Signing>,
    unreported: Vec<Signing>,
}

static STATE: OnceLock<Mutex<State>> = OnceLock::new();

fn state() -> MutexGuard<'static, State> {
    STATE.get().and_then(|state| state.lock().ok()).expect("the plugin is installed")
}

impl State {
    fn read(&self, register: &str) -> u64 {
        qemu::read(self.registers[register])
    }

    fn report(&mut self, event: &str) {
        let signings = match &mut self.trace {
            Some(trace) => std::mem::take(&mut trace.unreported),
            None => Vec::new(),
        };
        let line = serde_json::json!({
            "event": event,
            "instructions": self.instructions.get(),
            "el2": self.el2.get(),
            "pauth_returns": self.pauth_returns.get(),
            "pauth_pointers": self.pauth_pointers.get(),
            "exits": self.exits,
            "signings": signings,
        });
        self.out.write_all(format!("{line}\n").as_bytes()).expect("the file can be written");
    }

    fn end_exit(&mut self, address: u64) {
        let now = self.el2.get();
        let Some(before) = self.el2_at_last_exit.replace(now) else {
            // The first return from EL2 ends no exit. It starts the guest.
            self.report("guest");
            return;
        };
        let cause = match Trap::decode(self.read("ESR_EL2")) {
            // An interrupt, which only KVM takes, leaves no syndrome.
            _ if !self.hypervisor.contains(&address) => "KVM".into(),
            Trap::Hvc(_) | Trap::Smc(_) => "call".into(),
            Trap::Read(register, _) | Trap::Write(register, _) => register.to_string(),
            Trap::Abort(_) => "abort".into(),
            Trap::Other(_) => "other".into(),
        };
        let [count, instructions] = self.exits.entry(cause).or_default();
        *count += 1;
        *instructions += now - before;
    }
}

/// What an instruction signs or authenticates.
enum Signed {
    ReturnAddress,
    OtherPointer,
}

fn pauth(word: u32) -> Option<Signed> {
    match word {
        // PAC* and AUT* with a register.
        _ if word & 0xffff_c000 == 0xdac1_0000 => {
            let register = word & 0x1f;
            Some(if register == LR { Signed::ReturnAddress } else { Signed::OtherPointer })
        }
        // The HINT space: the four 1716 forms, then the eight for LR.
        _ if word & 0xffff_ff3f == 0xd503_211f => Some(Signed::OtherPointer),
        _ if word & 0xffff_ff1f == 0xd503_231f => Some(Signed::ReturnAddress),
        // BRAA and BLRAA, and those for IB.
        _ if word & 0xffdf_f800 == 0xd71f_0800 => Some(Signed::OtherPointer),
        // RETAA and RETAB.
        _ if word & 0xffff_fbff == 0xd65f_0bff => Some(Signed::ReturnAddress),
        _ => None,
    }
}

extern "C" fn on_translation(_: u64, block: Handle) {
    let state = state();
    for instruction in Instruction::all_in(block) {
        instruction.count_in(state.instructions);
        if state.hypervisor.contains(&instruction.address) {
            instruction.count_in(state.el2);
        }
        match pauth(instruction.word) {
            Some(Signed::ReturnAddress) => instruction.count_in(state.pauth_returns),
            Some(Signed::OtherPointer) => instruction.count_in(state.pauth_pointers),
            None => {}
        }
        let is_in_kernel = instruction.address.cast_signed() < 0;
        match instruction.word {
            MARK => instruction.call(on_mark),
            ERET => instruction.call(on_eret),
            SIGN_LR if state.trace.is_some() && is_in_kernel => instruction.call(on_signing),
            _ => {}
        }
    }
}

extern "C" fn on_mark(_: c_uint, _: usize) {
    state().report("mark");
}

extern "C" fn on_eret(_: c_uint, address: usize) {
    let mut state = state();
    if state.read("cpsr") & EL_MASK == AT_EL2 {
        if state.read("HCR_EL2") & TGE == 0 {
            state.end_exit(address as u64);
        }
    } else if !state.init_has_started && is_el0(state.read("SPSR_EL1")) {
        state.init_has_started = true;
        state.report("init");
    }
}

extern "C" fn on_signing(_: c_uint, address: usize) {
    let mut state = state();
    let signing = [address as u64, state.read("sp"), state.read("x16")];
    if let Some(trace) = &mut state.trace
        && trace.seen.insert(signing)
    {
        trace.unreported.push(signing);
    }
}

extern "C" fn on_cpu_start(_: u64, cpu: c_uint) {
    assert_eq!(cpu, 0, "the machine must have one CPU");
    state().registers = qemu::registers().collect();
}

/// QEMU's way in. Returns zero for success.
///
/// # Safety
///
/// `arguments` must hold `count` strings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _: *const c_void,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: as the caller guarantees.
    let argument = |index| unsafe { CStr::from_ptr(*arguments.add(index)) }.to_string_lossy();
    let value = |name| {
        (0..count as usize).find_map(|index| Some(argument(index).strip_prefix(name)?.to_owned()))
    };
    let Some(Ok(out)) = value("out=").map(File::create) else { return 1 };
    let hypervisor = value("el2=").and_then(|text| u64::from_str_radix(&text, 16).ok());
    STATE.get_or_init(|| {
        Mutex::new(State {
            out,
            hypervisor: hypervisor.map_or(0..0, |start| start..start + MAX_HYPERVISOR_SIZE),
            registers: HashMap::new(),
            instructions: Counter::new(),
            el2: Counter::new(),
            pauth_returns: Counter::new(),
            pauth_pointers: Counter::new(),
            exits: BTreeMap::new(),
            el2_at_last_exit: None,
            init_has_started: false,
            trace: if value("trace=").is_some() { Some(Trace::default()) } else { None },
        })
    });
    qemu::qemu_plugin_register_vcpu_init_cb(id, on_cpu_start);
    qemu::qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
    0
}
