//! The part of QEMU's plugin interface, version 4, that this uses.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

/// Something of QEMU's that we only hand back to it.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Handle(usize);

/// A counter that translated code adds to.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Counter {
    scoreboard: Handle,
    offset: usize,
}

/// GLib's GArray and GByteArray.
#[repr(C)]
struct Array<T> {
    items: *const T,
    length: c_uint,
}

#[repr(C)]
struct Register {
    handle: Handle,
    name: *const c_char,
    feature: *const c_char,
}

/// Called before an instruction runs, with the CPU's number and the instruction's address.
pub type Callback = extern "C" fn(c_uint, usize);

const INLINE_ADD: c_int = 0;
const READS_REGISTERS: c_int = 1;

// A `Handle` can only have come from QEMU.
unsafe extern "C" {
    pub safe fn qemu_plugin_register_vcpu_init_cb(id: u64, call: extern "C" fn(u64, c_uint));
    pub safe fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, call: extern "C" fn(u64, Handle));
    safe fn qemu_plugin_tb_n_insns(block: Handle) -> usize;
    safe fn qemu_plugin_tb_get_insn(block: Handle, index: usize) -> Handle;
    safe fn qemu_plugin_insn_vaddr(instruction: Handle) -> u64;
    fn qemu_plugin_insn_data(instruction: Handle, to: *mut c_void, size: usize) -> usize;
    safe fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Handle,
        call: Callback,
        flags: c_int,
        value: usize,
    );
    safe fn qemu_plugin_register_vcpu_insn_exec_inline_per_vcpu(
        instruction: Handle,
        operation: c_int,
        counter: Counter,
        amount: u64,
    );
    safe fn qemu_plugin_scoreboard_new(size: usize) -> Handle;
    safe fn qemu_plugin_u64_sum(counter: Counter) -> u64;
    safe fn qemu_plugin_get_registers() -> &'static Array<Register>;
    fn qemu_plugin_read_register(register: Handle, to: *mut Array<u8>) -> c_int;
    safe fn g_byte_array_new() -> *mut Array<u8>;
    fn g_byte_array_unref(array: *mut Array<u8>);
}

impl Counter {
    pub fn new() -> Self {
        Self { scoreboard: qemu_plugin_scoreboard_new(size_of::<u64>()), offset: 0 }
    }

    pub fn get(self) -> u64 {
        qemu_plugin_u64_sum(self)
    }
}

/// An instruction that is being translated.
pub struct Instruction {
    handle: Handle,
    pub address: u64,
    pub word: u32,
}

impl Instruction {
    pub fn all_in(block: Handle) -> impl Iterator<Item = Self> {
        (0..qemu_plugin_tb_n_insns(block)).map(move |index| {
            let handle = qemu_plugin_tb_get_insn(block, index);
            let mut bytes = [0; 4];
            // SAFETY: the size is that of the buffer.
            unsafe { qemu_plugin_insn_data(handle, bytes.as_mut_ptr().cast(), bytes.len()) };
            Self {
                handle,
                address: qemu_plugin_insn_vaddr(handle),
                word: u32::from_le_bytes(bytes),
            }
        })
    }

    pub fn count_in(&self, counter: Counter) {
        qemu_plugin_register_vcpu_insn_exec_inline_per_vcpu(self.handle, INLINE_ADD, counter, 1);
    }

    pub fn call(&self, callback: Callback) {
        qemu_plugin_register_vcpu_insn_exec_cb(
            self.handle,
            callback,
            READS_REGISTERS,
            self.address as usize,
        );
    }
}

/// The registers of the calling CPU, by name.
pub fn registers() -> impl Iterator<Item = (String, Handle)> {
    let array = qemu_plugin_get_registers();
    // SAFETY: QEMU gives an array of this length, and never frees it.
    let all = unsafe { std::slice::from_raw_parts(array.items, array.length as usize) };
    // SAFETY: each name is a string that QEMU keeps.
    all.iter().map(|one| (unsafe { CStr::from_ptr(one.name) }.to_string_lossy().into(), one.handle))
}

/// Reads a register, within a [`Callback`].
pub fn read(register: Handle) -> u64 {
    let array = g_byte_array_new();
    // SAFETY: the array is ours until it is freed here, and holds `length` bytes.
    unsafe {
        assert!(qemu_plugin_read_register(register, array) > 0);
        let bytes = std::slice::from_raw_parts((*array).items, (*array).length as usize);
        let value = bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte));
        g_byte_array_unref(array);
        value
    }
}
