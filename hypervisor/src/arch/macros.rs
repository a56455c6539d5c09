//! System registers by name, or by an encoding of the form `sOP0_OP1_cCRn_cCRm_OP2`.

/// Reads a system register that `aarch64-cpu` does not have.
macro_rules! mrs {
    ($name:expr) => {{
        let value: u64;
        // SAFETY: reading a system register changes no memory.
        unsafe { core::arch::asm!(concat!("mrs {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

/// Writes a system register that `aarch64-cpu` does not have.
macro_rules! msr {
    ($name:expr, $value:expr) => {{
        let value: u64 = $value;
        // SAFETY: every use names a register that governs EL1 and EL0, not EL2's own execution.
        unsafe { core::arch::asm!(concat!("msr ", $name, ", {}"), in(reg) value, options(nomem, nostack)) };
    }};
}
