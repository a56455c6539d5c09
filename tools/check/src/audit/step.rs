//! What one instruction does to the registers, and what is wrong with it. Branches are in `flow`.

use xomvisor_policy::sysreg::SysReg;
use xomvisor_support::spaces::Space;

use super::Layout;
use super::flaw::Flaw;
use super::values::{ELR, Facts, SPSR, State, Value};
use crate::instruction::{FAIL, FP, LR, X16, X17, field, signed};

/// In the instructions that can write SP.
const SP: u32 = 31;

/// `sub x17, sp, x17`, by which the compiler wrapper checks the SP that it has in x16.
const COMPARE_WITH_SP: u32 = 0xcb31_63f1;
/// `msr daifset, #0xf`.
const MASK_ALL: u32 = 0xd503_4fdf;

/// System registers, by op0, op1, CRn, CRm and op2.
const SPSR_EL1: [u16; 5] = [3, 0, 4, 0, 0];
const ELR_EL1: [u16; 5] = [3, 0, 4, 0, 1];
const SP_EL0: [u16; 5] = [3, 0, 4, 1, 0];
const NZCV: [u16; 5] = [3, 3, 4, 2, 0];
const DAIF: [u16; 5] = [3, 3, 4, 2, 1];
const APIAKEYLO_EL1: [u16; 5] = [3, 0, 2, 1, 0];

/// One instruction, and the state in which it runs.
pub struct Step<'a> {
    pub layout: &'a Layout,
    pub address: u64,
    pub word: u32,
    pub state: State,
    /// What is wrong with it.
    pub flaws: Vec<Flaw>,
}

impl Step<'_> {
    /// Whether an exception here would halt the machine before anything was stored.
    pub fn is_fatal(&self) -> bool {
        let is_in_entry_code = self.state.is_masked && self.layout.entry.contains(&self.address);
        is_in_entry_code || self.state.is_marked()
    }

    /// Applies the exception that could come first, and be resumed.
    pub fn take_exception(&mut self) {
        let can_come = !self.state.is_masked || self.can_fault();
        if !self.layout.has_exceptions || !can_come || self.is_fatal() {
            return;
        }
        if self.state.take_secrets() {
            self.flaws.push(Flaw::ExposesSignature);
        }
        if std::mem::take(&mut self.state.has_failed) && self.word != FAIL {
            self.flaws.push(Flaw::UncountedFailure);
        }
        self.need_kernel_key();
        self.state.expose();
    }

    pub fn need_kernel_key(&mut self) {
        if std::mem::take(&mut self.state.has_task_key) {
            self.flaws.push(Flaw::TaskKey);
        }
    }

    /// For where other code takes over, which could save any register.
    pub fn need_no_secrets(&mut self) {
        if self.state.take_secrets() {
            self.flaws.push(Flaw::KeepsSignature);
        }
        if std::mem::take(&mut self.state.has_failed) {
            self.flaws.push(Flaw::UncountedFailure);
        }
    }

    /// Reports an untrusted value: as `flaw` if it is one of those that are `direct`.
    pub fn need_trusted(&mut self, value: Value, direct: Facts, flaw: Flaw) {
        if value.has(direct) {
            self.flaws.push(flaw);
        } else if self.layout.has_exceptions && !value.is_trusted() {
            self.flaws.push(Flaw::TrustsExposed);
        }
    }

    /// Whether it can cause an exception, with DAIF masked or not.
    fn can_fault(&self) -> bool {
        let word = self.word;
        match word {
            // UDF and BRK, and then all that the vector units do, which CPACR_EL1 may forbid.
            _ if word >> 16 == 0 || word & 0xffe0_001f == 0xd420_0000 => true,
            _ if word & 0x1a00_0000 == 0 || word & 0x0e00_0000 == 0x0e00_0000 => true,
            _ if is_access(word) => !is_prefetch(word) && !self.reads_sealed_memory(),
            // SYS, which takes addresses, and MSR, which the hypervisor may refuse.
            _ if word & 0xfff8_0000 == 0xd508_0000 => true,
            _ if word & 0xfff0_0000 == 0xd510_0000 => {
                let register = system_register(word);
                let is_free = [SPSR_EL1, ELR_EL1, SP_EL0, NZCV, DAIF].contains(&register.parts());
                !is_free && register.key_half().is_none()
            }
            _ => false,
        }
    }

    /// Whether it is a load from a literal, or at a fixed offset from a sure address in rodata.
    fn reads_sealed_memory(&self) -> bool {
        let base = self.state.get(field(self.word, 5, 5));
        let is_load_at_offset = self.word & 0x3fc0_0000 == 0x3940_0000;
        is_literal(self.word) || is_load_at_offset && base.has(Facts::CONSTANT) && base.is_trusted()
    }

    /// Applies any instruction but a branch.
    pub fn execute(&mut self) {
        let (word, rd, rn) = (self.word, field(self.word, 0, 5), field(self.word, 5, 5));
        let compared = self.state.compared.take();
        match word {
            // PAC* and AUT* with a register, and then in the HINT space.
            _ if word & 0xffff_d000 == 0xdac1_0000 => self.sign(rd, rn),
            _ if word & 0xffff_d000 == 0xdac1_1000 => self.authenticate(rd, rn),
            _ if word & 0xffff_f01f == 0xd503_201f => match field(word, 5, 7) {
                8 | 10 => self.sign(X17, X16),
                12 | 14 => self.authenticate(X17, X16),
                24..=27 => self.sign(LR, SP),
                28..=31 => self.authenticate(LR, SP),
                // XPACLRI: the address is wanted for a report.
                7 => self.strip(LR),
                _ => {}
            },
            // XPACI and XPACD check nothing.
            _ if word & 0xffff_fbe0 == 0xdac1_43e0 => self.strip(rd),
            // MOV (register), which leaves the flags alone.
            _ if word & 0xffe0_ffe0 == 0xaa00_03e0 => {
                self.state.set(rd, self.state.get(field(word, 16, 5)));
                self.state.compared = compared.filter(|register| *register != rd);
            }
            MASK_ALL => self.state.is_masked = true,
            // `msr daifclr`.
            _ if word & 0xffff_f0ff == 0xd503_40ff => self.unmask(),
            _ if word & 0xfff0_0000 == 0xd530_0000 => self.read_system_register(rd),
            _ if word & 0xfff0_0000 == 0xd510_0000 => self.write_system_register(rd),
            // HVC and SMC.
            _ if word & 0xffe0_001e == 0xd400_0002 => self.call_hypervisor(),
            _ if is_access(word) => self.access_memory(),
            _ if word & 0x1c00_0000 == 0x1000_0000 => self.compute_with_immediate(),
            _ if word & 0x0e00_0000 == 0x0a00_0000 => self.compute_with_registers(),
            // FMOV, INS and DUP can put a register where the audit does not follow it.
            _ if word & 0x0e00_0000 == 0x0e00_0000 && self.state.get(rn).has(Facts::SECRET) => {
                self.need_no_secrets()
            }
            _ if leaves_vector_unit(word) => self.state.distrust(rd, Facts::EXPOSED),
            _ => {}
        }
    }

    fn sign(&mut self, register: u32, modifier: u32) {
        let value = self.state.get(register);
        self.need_kernel_key();
        self.state.set(register, Value::default());
        // An accessor makes its modifier in any way that the compiler likes.
        let is_accessor = self.layout.has_accessors && register != LR && !self.state.is_masked;
        let is_member = is_accessor || self.state.get(modifier).has(Facts::FOR_DATA);
        if is_member && !value.has(Facts::LOADED | Facts::UNCHECKED) {
            if self.layout.has_exceptions && !value.is_trusted() {
                self.flaws.push(Flaw::SignsExposedMember);
            }
        } else if value.has(Facts::UNCHECKED) && !value.has(Facts::LOADED) {
            self.flaws.push(Flaw::SignsUnchecked);
        } else if self.state.is_masked && !value.is_trusted() && self.layout.has_exceptions {
            // That is how a signature is checked. What matters is where the result goes.
            self.state.set(register, value.derived(Facts::empty()).with(Facts::SECRET));
        } else {
            self.need_trusted(value, Facts::LOADED, Flaw::SignsLoaded);
        }
    }

    fn authenticate(&mut self, register: u32, modifier: u32) {
        let (value, modifier) = (self.state.get(register), self.state.get(modifier));
        self.need_kernel_key();
        self.state.set(register, Value::trusted(Facts::UNCHECKED));
        let is_return = register == LR || value.has(Facts::RESTORED);
        if is_return && !value.has(Facts::UPPER_HALF) {
            self.flaws.push(Flaw::LowReturn);
        }
        if is_return {
            self.need_trusted(modifier, Facts::empty(), Flaw::TrustsExposed);
        }
    }

    fn strip(&mut self, register: u32) {
        self.state.set(register, self.state.get(register).derived(Facts::CONSTANT));
    }

    fn unmask(&mut self) {
        self.need_no_secrets();
        self.state.is_masked = false;
    }

    /// Linux loads most of those that it can write from writable memory, as it does `TPIDR_EL1`.
    fn read_system_register(&mut self, to: u32) {
        match system_register(self.word).parts() {
            ELR_EL1 => self.state.set(to, self.state.get(ELR)),
            SPSR_EL1 => self.state.set(to, self.state.get(SPSR)),
            _ => self.state.distrust(to, Facts::EXPOSED),
        }
    }

    fn write_system_register(&mut self, from: u32) {
        let (register, value) = (system_register(self.word), self.state.get(from));
        if value.has(Facts::SECRET) {
            self.need_no_secrets();
        }
        match register.parts() {
            ELR_EL1 => self.state.set(ELR, value),
            SPSR_EL1 => self.state.set(SPSR, value),
            DAIF => self.unmask(),
            APIAKEYLO_EL1 => self.state.has_task_key = !self.layout.setter.contains(&self.address),
            _ if register == SysReg::VBAR_EL1 => {
                self.need_trusted(value, Facts::empty(), Flaw::TrustsExposed)
            }
            _ => {}
        }
    }

    /// The results are as trustworthy as the choice of the function.
    fn call_hypervisor(&mut self) {
        let is_known = self.state.get(0).is_trusted();
        self.state.has_failed &= !is_known;
        for register in 0..2 {
            if is_known {
                self.state.set(register, Value::default());
            } else {
                self.state.distrust(register, Facts::EXPOSED);
            }
        }
    }

    fn set_sp(&mut self, value: Value) {
        self.need_trusted(value, Facts::LOADED | Facts::SPILLED, Flaw::LoadedSp);
    }

    fn compute_with_immediate(&mut self) {
        let (word, rd, rn) = (self.word, field(self.word, 0, 5), field(self.word, 5, 5));
        let source = self.state.get(rn);
        let is_arithmetic = word & 0x1f80_0000 == 0x1100_0000;
        let is_logical = word & 0x1f80_0000 == 0x1200_0000;
        let sets_flags =
            is_arithmetic && field(word, 29, 1) == 1 || is_logical && field(word, 29, 2) == 3;
        let immediate = field(word, 5, 16) as u16;
        let result = match word {
            // ADRP, or ADR.
            _ if word & 0x1f00_0000 == 0x1000_0000 => {
                let pages = signed(word, 5, 19) << 2 | i64::from(field(word, 29, 2));
                let page = (self.address & !0xfff).wrapping_add_signed(pages << 12);
                let is_constant = word >> 31 != 0 && self.layout.rodata.contains(&page);
                Value::trusted(if is_constant { Facts::CONSTANT } else { Facts::empty() })
            }
            // MOVK, first at bit 48.
            _ if word & 0xffe0_0000 == 0xf2e0_0000
                && Space::of(immediate) == Some(Space::DataMembers) =>
            {
                self.state.get(rd).derived(Facts::empty()).with(Facts::FOR_DATA)
            }
            _ if word & 0x7f80_0000 == 0x7280_0000 => self.state.get(rd).derived(Facts::empty()),
            // MOVZ, and then MOVN.
            _ if word & 0x7f80_0000 == 0x5280_0000 && immediate != 0 => {
                Value::trusted(Facts::NOT_ZERO)
            }
            _ if word & 0x1f80_0000 == 0x1280_0000 => Value::default(),
            // ORR with bit 55 alone.
            _ if word & 0xffff_fc00 == 0xb249_0000 => source.with(Facts::UPPER_HALF),
            _ if rd == SP && sets_flags => return self.state.look_at(rn),
            _ if rd == SP && (is_arithmetic || is_logical) => return self.set_sp(source),
            // AND that clears PSTATE.M[3:0], and then any other AND.
            _ if word & 0xffff_fc00 == 0x927c_ec00 => {
                source.derived(Facts::CONSTANT).with(Facts::FOR_EL0)
            }
            _ if word & 0xff80_0000 == 0x9200_0000 => {
                source.derived(Facts::CONSTANT | Facts::FOR_EL0)
            }
            // BFM keeps some bits of its result, and EXTR has a second source.
            _ if word & 0x7f80_0000 == 0x3300_0000 => {
                source.combined(self.state.get(rd), Facts::empty())
            }
            _ if word & 0x7f80_0000 == 0x1380_0000 => {
                source.combined(self.state.get(field(word, 16, 5)), Facts::empty())
            }
            _ => source.derived(Facts::CONSTANT),
        };
        self.state.set(rd, result);
    }

    fn compute_with_registers(&mut self) {
        let word = self.word;
        let [rd, rn, ra, rm] = [0, 5, 10, 16].map(|low| field(word, low, 5));
        let has_one_source = word & 0x5fe0_0000 == 0x5ac0_0000;
        let first = self.state.get(rn);
        let second = self.state.get(if has_one_source { rn } else { rm });
        let result = first.combined(second, Facts::empty());
        match word {
            COMPARE_WITH_SP => {
                self.state.set(X16, Value::default());
                self.state.set(X17, Value::default());
            }
            // ADD and SUB with an extended register, which can write SP.
            _ if word & 0x3fe0_001f == 0x0b20_001f => self.set_sp(result),
            // CCMP and CCMN write only flags, and so does what has XZR for its result.
            _ if word & 0x1fe0_0000 == 0x1a40_0000 => self.state.look_at(rn),
            _ if rd == SP => {
                self.state.look_at(rn);
                self.state.look_at(rm);
                let is_whole_comparison = word & 0xffe0_fc00 == 0xeb00_0000;
                if is_whole_comparison && first.has(Facts::SECRET) && !second.has(Facts::SECRET) {
                    self.state.compared = Some(rn);
                }
            }
            // ADD may index a constant table, and so may the addend of UMADDL and its like.
            _ if word & 0xff00_0000 == 0x8b00_0000 => {
                self.state.set(rd, first.combined(second, Facts::CONSTANT))
            }
            _ if word & 0x1f00_0000 == 0x1b00_0000 => {
                self.state.set(rd, result.combined(self.state.get(ra), Facts::CONSTANT))
            }
            _ => self.state.set(rd, result),
        }
    }

    fn access_memory(&mut self) {
        let (word, first, base) = (self.word, field(self.word, 0, 5), field(self.word, 5, 5));
        let is_vector = field(word, 26, 1) == 1;
        if is_prefetch(word) {
            return;
        }
        if !is_literal(word) {
            self.state.look_at(base);
        }
        if is_vector {
            return;
        }
        let is_exclusive = word & 0x3f00_0000 == 0x0800_0000;
        let is_pair =
            field(word, 28, 2) == 0b10 || is_exclusive && word & 0x80a0_0000 == 0x8020_0000;
        let is_atomic = word & 0x3f20_0c00 == 0x3820_0000;
        let is_load = is_literal(word)
            || is_atomic
            || field(word, 22, if field(word, 28, 1) == 0 { 1 } else { 2 }) != 0;
        let second = is_pair.then(|| field(word, 10, 5));
        let registers = [first].into_iter().chain(second);
        if !is_load {
            registers.for_each(|register| self.store(register));
        } else {
            let address = self.address_of_load(base);
            registers.for_each(|register| self.load(register, address));
            if (first, second) == (FP, Some(LR)) {
                self.state.set(LR, self.state.get(LR).with(Facts::RESTORED));
            }
        }
        // STXR's status, or what CAS has found.
        if is_exclusive {
            self.state.distrust(field(word, 16, 5), Facts::LOADED);
        }
    }

    /// An index leaves a table's address among the constants, unless the adversary has had a say in it.
    fn address_of_load(&self, base: u32) -> Value {
        let has_index = self.word & 0x3f20_0c00 == 0x3820_0800;
        let address = self.state.get(base);
        if is_literal(self.word) {
            Value::trusted(Facts::CONSTANT)
        } else if has_index && !self.state.get(field(self.word, 16, 5)).is_trusted() {
            address.with(Facts::EXPOSED)
        } else {
            address
        }
    }

    fn load(&mut self, register: u32, address: Value) {
        if !address.has(Facts::CONSTANT) {
            self.state.distrust(register, Facts::LOADED);
        } else if address.is_trusted() {
            self.state.set(register, Value::default());
        } else {
            self.state.distrust(register, Facts::EXPOSED);
        }
    }

    fn store(&mut self, register: u32) {
        let value = self.state.get(register);
        if register == LR && value.has(Facts::RETURN_ADDRESS) {
            self.flaws.push(Flaw::UnsignedLr);
        }
        if value.has(Facts::SECRET) {
            self.need_no_secrets();
        }
    }
}

fn system_register(word: u32) -> SysReg {
    SysReg(field(word, 5, 16) as u16)
}

/// A load or a store, of any kind of register.
fn is_access(word: u32) -> bool {
    word & 0x0a00_0000 == 0x0800_0000
}

fn is_literal(word: u32) -> bool {
    word & 0x3b00_0000 == 0x1800_0000
}

fn is_prefetch(word: u32) -> bool {
    let is_atomic = word & 0x3f20_0c00 == 0x3820_0000;
    word & 0xfec0_0000 == 0xf880_0000 && !is_atomic
}

/// FMOV to a general-purpose register, and then UMOV and SMOV.
fn leaves_vector_unit(word: u32) -> bool {
    word & 0x7f37_fc00 == 0x1e26_0000 || word & 0xbfe0_ec00 == 0x0e00_2c00
}
