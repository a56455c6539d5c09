//! Reading a manifest's body from the guest's memory, where it can change at any moment.
//!
//! Each block is copied, and used only if the copy has the digest that the block before it promised.

use alloc::vec::Vec;

use bytemuck::Pod;
use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{BLOCK, Bytes32, Head};
use xomvisor_memory::{GuestRam, Hardware, Virtual};

use crate::Error;
use crate::approval::digest;

pub(crate) struct Body {
    /// Where the next block is.
    next_block: Virtual,
    /// Where the digest is that goes with it, which is the promise for the block after it.
    next_promise: Virtual,
    /// How many bytes have not been copied yet.
    left: usize,
    /// The digest that the next block and its promise must have together.
    expected: Bytes32,
    block: Vec<u64>,
    /// How many bytes of `block` have been read.
    used: usize,
}

impl Body {
    pub fn new(manifest: Virtual, head: &Head) -> Result<Self, Error> {
        let mut block = Vec::new();
        block.try_reserve_exact(BLOCK / 8)?;
        Ok(Self {
            next_block: manifest.wrapping_add(size_of::<Head>() as u64),
            next_promise: manifest.wrapping_add(head.chain()),
            left: head.body_size as usize,
            expected: head.body,
            block,
            used: 0,
        })
    }

    /// The next value.
    pub fn read<T: Pod>(&mut self, ram: &GuestRam<impl Hardware>) -> Result<T, Error> {
        let mut value = T::zeroed();
        let mut wanted = bytemuck::bytes_of_mut(&mut value);
        while !wanted.is_empty() {
            if self.used == size_of_val(&self.block[..]) {
                self.copy_block(ram)?;
            }
            let ready: &[u8] = &bytemuck::cast_slice(&self.block)[self.used..];
            let (now, later) = wanted.split_at_mut(wanted.len().min(ready.len()));
            now.copy_from_slice(&ready[..now.len()]);
            self.used += now.len();
            wanted = later;
        }
        Ok(value)
    }

    fn copy_block(&mut self, ram: &GuestRam<impl Hardware>) -> Result<(), Error> {
        let size = self.left.min(BLOCK);
        if size == 0 {
            return Err(Cause::Damaged.into());
        }
        self.block.resize(size / 8, 0);
        ram.copy_in(self.next_block, &mut self.block)?;
        let mut promise = [0; size_of::<Bytes32>() / 8];
        ram.copy_in(self.next_promise, &mut promise)?;
        let promise: Bytes32 = bytemuck::cast(promise);
        if digest(&[bytemuck::cast_slice(&self.block), &promise]) != self.expected {
            return Err(Cause::Altered.into());
        }
        // Neither can overflow, since what lies before it has just been copied.
        self.next_block = self.next_block + size as u64;
        self.next_promise = self.next_promise + promise.len() as u64;
        self.left -= size;
        self.expected = promise;
        self.used = 0;
        Ok(())
    }
}
