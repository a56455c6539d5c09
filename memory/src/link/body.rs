//! Reading a manifest's body from the guest's memory, where it can change at any moment.
//!
//! Each block is copied, and used only if the copy has the digest that the block before it promised.

use alloc::vec::Vec;

use crate::approval::digest;
use bytemuck::Pod;
use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{BLOCK, Bytes32, Head};

use crate::{Error, Hardware, Map};

pub(super) struct Body {
    /// The addresses of the next block, and of the digest that goes with it.
    blocks: u64,
    chain: u64,
    /// How many bytes have not been copied yet.
    left: usize,
    expected: Bytes32,
    block: Vec<u64>,
    /// How many bytes of `block` have been read.
    used: usize,
}

impl Body {
    pub fn new(manifest: u64, head: &Head) -> Result<Self, Error> {
        let mut block = Vec::new();
        block.try_reserve_exact(BLOCK / 8)?;
        Ok(Self {
            blocks: manifest.wrapping_add(size_of::<Head>() as u64),
            chain: manifest.wrapping_add(head.chain()),
            left: head.body_size as usize,
            expected: head.body,
            block,
            used: 0,
        })
    }

    /// The next value.
    pub fn read<T: Pod, H: Hardware>(&mut self, map: &Map<H>) -> Result<T, Error> {
        let mut value = T::zeroed();
        let mut wanted = bytemuck::bytes_of_mut(&mut value);
        while !wanted.is_empty() {
            if self.used == size_of_val(&self.block[..]) {
                self.copy_block(map)?;
            }
            let ready: &[u8] = &bytemuck::cast_slice(&self.block)[self.used..];
            let (now, later) = wanted.split_at_mut(wanted.len().min(ready.len()));
            now.copy_from_slice(&ready[..now.len()]);
            self.used += now.len();
            wanted = later;
        }
        Ok(value)
    }

    fn copy_block<H: Hardware>(&mut self, map: &Map<H>) -> Result<(), Error> {
        let (size, mut next) = (self.left.min(BLOCK), [0; 4]);
        if size == 0 {
            return Err(Cause::Damaged.into());
        }
        self.block.resize(size / 8, 0);
        map.copy_in(self.blocks, &mut self.block)?;
        map.copy_in(self.chain, &mut next)?;
        let next: Bytes32 = bytemuck::cast(next);
        if digest(&[bytemuck::cast_slice(&self.block), &next]) != self.expected {
            return Err(Cause::Altered.into());
        }
        // Neither can overflow, since what lies before it has just been copied.
        (self.blocks, self.chain) = (self.blocks + size as u64, self.chain + next.len() as u64);
        (self.left, self.expected, self.used) = (self.left - size, next, 0);
        Ok(())
    }
}
