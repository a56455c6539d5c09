//! What one instruction does to the registers, and what is wrong with it. Branches are in `flow`.

use xomvisor_policy::sysreg::SysReg;
use xomvisor_support::spaces::Space;

use super::Layout;
use super::flaw::Flaw;
use super::values::{ELR, Facts, SPSR, State, Value};
use crate::a64;
use crate::instruction::{
    FAIL, FP, LR, X16, X17, field, imm16_of, ra_of, rd_of, rm_of, rn_of, signed,
};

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

    /// Reports `flaw` if `value` has any of the `direct` facts. If it is untrusted for another reason, this
    /// reports [`Flaw::TrustsExposed`] instead.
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
            _ if a64::UDF.matches(word) || a64::BRK.matches(word) => true,
            // CPACR_EL1 may forbid all that the vector units do.
            _ if a64::SVE_OR_SME.matches(word) || a64::SIMD_OR_FP.matches(word) => true,
            _ if is_access(word) => !is_prefetch(word) && !self.reads_sealed_memory(),
            // SYS, which takes addresses, and MSR, which the hypervisor may refuse.
            _ if a64::SYS.matches(word) => true,
            _ if a64::MSR.matches(word) => {
                let register = system_register(word);
                let is_free = [SPSR_EL1, ELR_EL1, SP_EL0, NZCV, DAIF].contains(&register.parts());
                !is_free && register.key_half().is_none()
            }
            _ => false,
        }
    }

    /// Whether it is a load from a literal, or at a fixed offset from a sure address in rodata.
    fn reads_sealed_memory(&self) -> bool {
        let base = self.state.get(rn_of(self.word));
        let is_load_at_offset = a64::LOAD_AT_OFFSET.matches(self.word);
        is_literal(self.word) || is_load_at_offset && base.has(Facts::CONSTANT) && base.is_trusted()
    }

    /// Applies any instruction but a branch.
    pub fn execute(&mut self) {
        let word = self.word;
        let rd = rd_of(word);
        let rn = rn_of(word);
        let compared = self.state.compared.take();
        match word {
            _ if a64::PAC.matches(word) => self.sign(rd, rn),
            _ if a64::AUT.matches(word) => self.authenticate(rd, rn),
            _ if a64::HINT.matches(word) => self.hint(field(word, 5, 7)),
            // XPACI and XPACD check nothing.
            _ if a64::XPAC.matches(word) => self.strip(rd),
            // MOV (register), which leaves the flags alone.
            _ if a64::MOV_REGISTER.matches(word) => {
                self.state.set(rd, self.state.get(rm_of(word)));
                self.state.compared = compared.filter(|register| *register != rd);
            }
            MASK_ALL => self.state.is_masked = true,
            _ if a64::MSR_DAIFCLR.matches(word) => self.unmask(),
            _ if a64::MRS.matches(word) => self.read_system_register(rd),
            _ if a64::MSR.matches(word) => self.write_system_register(rd),
            _ if a64::HVC_OR_SMC.matches(word) => self.call_hypervisor(),
            _ if is_access(word) => self.access_memory(),
            _ if a64::WITH_IMMEDIATE.matches(word) => self.compute_with_immediate(),
            _ if a64::WITH_REGISTERS.matches(word) => self.compute_with_registers(),
            // FMOV, INS and DUP can put a register where the audit does not follow it.
            _ if a64::SIMD_OR_FP.matches(word) && self.state.get(rn).has(Facts::SECRET) => {
                self.need_no_secrets()
            }
            _ if leaves_vector_unit(word) => self.state.distrust(rd, Facts::EXPOSED),
            _ => {}
        }
    }

    /// Applies `hint #number`.
    fn hint(&mut self, number: u32) {
        match number {
            // XPACLRI: the address is wanted for a report.
            7 => self.strip(LR),
            // PACIA1716 and PACIB1716.
            8 | 10 => self.sign(X17, X16),
            // AUTIA1716 and AUTIB1716.
            12 | 14 => self.authenticate(X17, X16),
            // PACIAZ, PACIASP, PACIBZ and PACIBSP.
            24..=27 => self.sign(LR, SP),
            // AUTIAZ, AUTIASP, AUTIBZ and AUTIBSP.
            28..=31 => self.authenticate(LR, SP),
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
        let value = self.state.get(register);
        let modifier = self.state.get(modifier);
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

    /// No system register is trusted but the two that the audit follows. Linux fills most of those that it
    /// can write, such as `TPIDR_EL1`, from writable memory.
    fn read_system_register(&mut self, to: u32) {
        match system_register(self.word).parts() {
            ELR_EL1 => self.state.set(to, self.state.get(ELR)),
            SPSR_EL1 => self.state.set(to, self.state.get(SPSR)),
            _ => self.state.distrust(to, Facts::EXPOSED),
        }
    }

    fn write_system_register(&mut self, from: u32) {
        let register = system_register(self.word);
        let value = self.state.get(from);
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
        if is_known {
            self.state.has_failed = false;
        }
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
        let word = self.word;
        let rd = rd_of(word);
        let rn = rn_of(word);
        let source = self.state.get(rn);
        let is_arithmetic = a64::ARITHMETIC_IMMEDIATE.matches(word);
        let is_logical = a64::LOGICAL_IMMEDIATE.matches(word);
        let sets_flags =
            is_arithmetic && field(word, 29, 1) == 1 || is_logical && field(word, 29, 2) == 3;
        let immediate = imm16_of(word) as u16;
        let result = match word {
            _ if a64::ADR_OR_ADRP.matches(word) => {
                let pages = signed(word, 5, 19) << 2 | i64::from(field(word, 29, 2));
                let page = (self.address & !0xfff).wrapping_add_signed(pages << 12);
                let is_constant = word >> 31 != 0 && self.layout.rodata.contains(&page);
                Value::trusted(if is_constant { Facts::CONSTANT } else { Facts::empty() })
            }
            _ if a64::MOVK_AT_48.matches(word)
                && Space::of(immediate) == Some(Space::DataMembers) =>
            {
                self.state.get(rd).derived(Facts::empty()).with(Facts::FOR_DATA)
            }
            _ if a64::MOVK.matches(word) => self.state.get(rd).derived(Facts::empty()),
            _ if a64::MOVZ.matches(word) && immediate != 0 => Value::trusted(Facts::NOT_ZERO),
            _ if a64::MOVE_WIDE.matches(word) => Value::default(),
            _ if a64::ORR_BIT_55.matches(word) => source.with(Facts::UPPER_HALF),
            _ if rd == SP && sets_flags => return self.state.look_at(rn),
            _ if rd == SP && (is_arithmetic || is_logical) => return self.set_sp(source),
            _ if a64::AND_CLEARING_LOW_4_BITS.matches(word) => {
                source.derived(Facts::CONSTANT).with(Facts::FOR_EL0)
            }
            _ if a64::AND_IMMEDIATE_64.matches(word) => {
                source.derived(Facts::CONSTANT | Facts::FOR_EL0)
            }
            // BFM keeps some bits of its result, and EXTR has a second source.
            _ if a64::BFM.matches(word) => source.combined(self.state.get(rd), Facts::empty()),
            _ if a64::EXTR.matches(word) => {
                source.combined(self.state.get(rm_of(word)), Facts::empty())
            }
            _ => source.derived(Facts::CONSTANT),
        };
        self.state.set(rd, result);
    }

    fn compute_with_registers(&mut self) {
        let word = self.word;
        let rd = rd_of(word);
        let rn = rn_of(word);
        let rm = rm_of(word);
        let has_one_source = a64::ONE_SOURCE.matches(word);
        let first = self.state.get(rn);
        let second = self.state.get(if has_one_source { rn } else { rm });
        let result = first.combined(second, Facts::empty());
        match word {
            COMPARE_WITH_SP => {
                self.state.set(X16, Value::default());
                self.state.set(X17, Value::default());
            }
            _ if a64::ADD_OR_SUB_INTO_SP.matches(word) => self.set_sp(result),
            // CCMP and CCMN write only flags, and so does what has XZR for its result.
            _ if a64::CCMP_OR_CCMN.matches(word) => self.state.look_at(rn),
            _ if rd == SP => {
                self.state.look_at(rn);
                self.state.look_at(rm);
                let is_whole_comparison = a64::SUBS_REGISTER_64.matches(word);
                if is_whole_comparison && first.has(Facts::SECRET) && !second.has(Facts::SECRET) {
                    self.state.compared = Some(rn);
                }
            }
            // ADD may index a constant table, and so may the addend of UMADDL and its like.
            _ if a64::ADD_REGISTER_64.matches(word) => {
                self.state.set(rd, first.combined(second, Facts::CONSTANT))
            }
            _ if a64::THREE_SOURCES.matches(word) => {
                self.state.set(rd, result.combined(self.state.get(ra_of(word)), Facts::CONSTANT))
            }
            _ => self.state.set(rd, result),
        }
    }

    fn access_memory(&mut self) {
        let word = self.word;
        let first = rd_of(word);
        let base = rn_of(word);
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
        let is_exclusive = a64::EXCLUSIVE.matches(word);
        let is_pair =
            field(word, 28, 2) == 0b10 || is_exclusive && a64::EXCLUSIVE_PAIR.matches(word);
        let second = ra_of(word);
        if is_load(word) {
            let address = self.address_of_load(base);
            self.load(first, address);
            if is_pair {
                self.load(second, address);
                if first == FP && second == LR {
                    self.state.set(LR, self.state.get(LR).with(Facts::RESTORED));
                }
            }
        } else {
            self.store(first);
            if is_pair {
                self.store(second);
            }
        }
        // STXR's status, or what CAS has found.
        if is_exclusive {
            self.state.distrust(rm_of(word), Facts::LOADED);
        }
    }

    /// What is known of the address of a load. A constant table's address stays trusted when an index is
    /// added to it, unless the adversary has had a say in the index.
    fn address_of_load(&self, base: u32) -> Value {
        let has_index = a64::REGISTER_OFFSET.matches(self.word);
        let address = self.state.get(base);
        if is_literal(self.word) {
            Value::trusted(Facts::CONSTANT)
        } else if has_index && !self.state.get(rm_of(self.word)).is_trusted() {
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
    SysReg(imm16_of(word) as u16)
}

/// A load or a store, of any kind of register.
fn is_access(word: u32) -> bool {
    a64::LOAD_OR_STORE.matches(word)
}

fn is_literal(word: u32) -> bool {
    a64::LOAD_LITERAL.matches(word)
}

/// Whether an access puts something from memory in a register.
fn is_load(word: u32) -> bool {
    // Pairs and exclusives have one bit that says so. The others have two, of which either may be set.
    let opcode_bits = if field(word, 28, 1) == 0 { 1 } else { 2 };
    is_literal(word) || a64::ATOMIC.matches(word) || field(word, 22, opcode_bits) != 0
}

fn is_prefetch(word: u32) -> bool {
    a64::PREFETCH_OR_ATOMIC.matches(word) && !a64::ATOMIC.matches(word)
}

/// Whether it moves a value from a vector register to a general-purpose one.
fn leaves_vector_unit(word: u32) -> bool {
    a64::FMOV_TO_GENERAL.matches(word) || a64::UMOV_OR_SMOV.matches(word)
}
