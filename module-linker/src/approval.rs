//! Whether a module's manifest is one that the kernel's owner approved.

use alloc::vec::Vec;

use ed25519_dalek::{Signature, VerifyingKey};
use sha2::{Digest, Sha512_256};
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{
    self, Area, Bytes32, EPOCH_OFFSET, Head, MAX_AREA, SEALED_AREAS, Table,
};

/// The digest of some bytes, laid end to end.
pub fn digest(parts: &[&[u8]]) -> Bytes32 {
    let mut hash = Sha512_256::new();
    for part in parts {
        hash.update(part);
    }
    hash.finalize().into()
}

/// What names a module in `revoked-modules`, whoever has approved it for whichever kernel.
pub fn identity(head: &Head) -> Bytes32 {
    digest(&[&head.signed()[core::mem::offset_of!(Head, sizes)..]])
}

/// The epoch in what stands for a kernel. A kernel from before there were epochs has more of its digest
/// there, which every approval for it repeats.
fn epoch(kernel: &Bytes32) -> u32 {
    u32::from_le_bytes(bytemuck::pod_read_unaligned(&kernel[EPOCH_OFFSET..]))
}

/// The cause of a refusal, and its remedy.
pub fn explain(cause: Cause) -> &'static str {
    match cause {
        Cause::Damaged => "its manifest is cut short or damaged: copy it again",
        Cause::Version => "its manifest is of a later version: use a newer xomvisor",
        Cause::Key => "the key that approved it is not trusted: approve it with this kernel's",
        Cause::Kernel => "it was approved for another kernel: build it for this one",
        Cause::Revoked => "the device tree revokes it",
        Cause::Altered => "it has been altered since it was approved",
        Cause::Oversized => {
            "it is too large: the limits are 128 MiB an area and 65,536 static branches"
        }
        Cause::Import => "one of its imports is not the export of that name",
        Cause::Reach => "it lies too far from something that it refers to",
        Cause::Busy => "another module is being linked",
    }
}

/// Whom one kernel trusts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    /// What the kernel is known by.
    pub kernel: Bytes32,
    /// Its own key, and those in the device tree.
    pub keys: Vec<Bytes32>,
    /// The [`identity`] of each module that it must not load.
    pub revoked: Vec<Bytes32>,
}

/// A head that [`Trust::judge`] has accepted. Its sealed areas are whole pages, and hold its tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Approval(Head);

impl Approval {
    /// The head.
    pub fn head(&self) -> &Head {
        &self.0
    }
}

impl Trust {
    fn is_for_its_kernel(&self, head: &Head) -> bool {
        head.kernel[..EPOCH_OFFSET] == self.kernel[..EPOCH_OFFSET]
    }

    /// Whether a head is for this kernel in an earlier epoch. To [`Self::judge`] that is another kernel,
    /// but the remedy differs.
    pub fn has_voided(&self, head: &Head) -> bool {
        self.is_for_its_kernel(head) && epoch(&head.kernel) < epoch(&self.kernel)
    }

    /// Judges the head of a manifest of `size` bytes.
    pub fn judge(&self, head: Head, size: u64) -> Result<Approval, Cause> {
        if head.magic != manifest::MAGIC {
            return Err(Cause::Damaged);
        }
        if head.version != manifest::VERSION {
            return Err(Cause::Version);
        }
        if head.total_size() != size {
            return Err(Cause::Damaged);
        }
        if head.sizes.iter().any(|size| *size > MAX_AREA) {
            return Err(Cause::Oversized);
        }
        if !self.is_for_its_kernel(&head) || self.has_voided(&head) {
            return Err(Cause::Kernel);
        }
        if !self.keys.contains(&head.key) {
            return Err(Cause::Key);
        }

        let key = VerifyingKey::from_bytes(&head.key).map_err(|_| Cause::Key)?;
        let signature = Signature::from_components(head.signature[0], head.signature[1]);
        if key.verify_strict(head.signed(), &signature).is_err() {
            return Err(Cause::Altered);
        }
        if self.revoked.contains(&identity(&head)) {
            return Err(Cause::Revoked);
        }
        if !is_sound(&head) {
            return Err(Cause::Damaged);
        }
        Ok(Approval(head))
    }
}

fn is_sound(head: &Head) -> bool {
    let is_inside = |table: &Table| {
        let end = u64::from(table.offset) + u64::from(table.size);
        table.offset.is_multiple_of(4) && end <= head.sizes[Area::Rodata as usize].into()
    };
    head.sizes[..SEALED_AREAS].iter().all(|size| u64::from(*size).is_multiple_of(PAGE_SIZE))
        && head.sizes[Area::Text as usize] != 0
        && head.body_size.is_multiple_of(8)
        && [head.exports, head.fixups].iter().all(is_inside)
}
