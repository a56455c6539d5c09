//! A module's manifest: all that it takes to link the module, signed by whoever approved it.
//!
//! It is a [`Head`], a body, the digests that chain the body's blocks, and a table that only the kernel
//! reads. The body holds the imports' names, a digest of each sealed page as the file has it, the
//! [`Patch`]es, and the pointers to sign. Every digest but [`Head::contents`] is SHA-512/256.

use bytemuck::{Pod, Zeroable};

use crate::numbered;

/// The ELF section that holds it.
pub const SECTION: &str = ".xom.manifest";
/// Its first eight bytes.
pub const MAGIC: u64 = u64::from_le_bytes(*b"XOMODULE");
/// The version of its format.
pub const VERSION: u32 = 1;

/// The body is hashed in blocks of this size, each followed by the next block's digest.
pub const BLOCK: usize = 4096;
/// The most bytes in one [`Area`].
pub const MAX_AREA: u32 = 128 << 20;
/// The most static branches in one module.
pub const MAX_JUMPS: usize = 1 << 16;
/// The most copies of a module's per-CPU data.
pub const MAX_COPIES: u64 = 4096;

/// A digest, or an Ed25519 public key.
pub type Bytes32 = [u8; 32];

numbered! {
    /// One of the allocations that a module is spread over. The first four are sealed.
    Area: u32 {
        /// Its code.
        Text = 0,
        /// Its constants.
        Rodata = 1,
        /// The code that is freed once it has started.
        InitText = 2,
        /// The constants that are freed with that.
        InitRodata = 3,
        /// Its variables.
        Data = 4,
        /// The variables that are sealed once it has started.
        RoAfterInit = 5,
        /// The variables that are freed then.
        InitData = 6,
        /// The variables of which each CPU has a copy.
        PerCpu = 7,
        /// No place. As a symbol, it is zero.
        Nowhere = 8,
    }
}

/// How many areas have an address.
pub const AREAS: usize = Area::Nowhere as usize;
/// How many of them are sealed.
pub const SEALED_AREAS: usize = Area::Data as usize;
/// The symbol of the first import. Those below it are the areas' addresses.
pub const FIRST_IMPORT: usize = AREAS + 1;

/// An [`Area`], and an offset in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Place(pub u32);

impl Place {
    /// The bits of the offset, above which is the area.
    pub const OFFSET_BITS: u32 = 28;

    /// The number of its area.
    pub fn area(self) -> usize {
        (self.0 >> Self::OFFSET_BITS) as usize
    }

    /// Its offset.
    pub fn offset(self) -> u32 {
        self.0 % (1 << Self::OFFSET_BITS)
    }

    /// Whether it is in one of the two areas of code.
    pub fn is_code(self) -> bool {
        [Area::Text as usize, Area::InitText as usize].contains(&self.area())
    }
}

/// A table in [`Area::Rodata`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Table {
    /// Its offset there.
    pub offset: u32,
    /// Its size in bytes.
    pub size: u32,
}

/// The part of a manifest that is signed. Through its digests it stands for the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    /// [`MAGIC`].
    pub magic: u64,
    /// [`VERSION`].
    pub version: u32,
    /// The body's size, a multiple of 8.
    pub body_size: u32,
    /// The [`Approver::kernel`] that it is for.
    pub kernel: Bytes32,
    /// Who approved it.
    pub key: Bytes32,
    /// The size of each area. From here to the signature is what names the module in a revocation.
    pub sizes: [u32; AREAS],
    /// Its `struct kernel_symbol`s.
    pub exports: Table,
    /// Its exception table.
    pub fixups: Table,
    /// How many names the body starts with. Each is a byte that is 1 if it is weak, and a C string.
    pub imports: u32,
    /// How many patches follow the pages' digests.
    pub patches: u32,
    /// How many pointers follow those.
    pub pointers: u32,
    /// How many places the kernel's table has: one for each section that is loaded.
    pub sections: u32,
    /// The SHA-256 by which the kernel checks what is not sealed.
    pub contents: Bytes32,
    /// The digest of the body's first block.
    pub body: Bytes32,
    /// Ed25519, over all the above.
    pub signature: [Bytes32; 2],
}

impl Head {
    /// What the signature covers.
    pub fn signed(&self) -> &[u8] {
        &bytemuck::bytes_of(self)[..core::mem::offset_of!(Self, signature)]
    }

    /// Where in the manifest the chain starts. It has a digest for each block: that of the next, or zeros.
    pub fn chain(&self) -> u64 {
        size_of::<Self>() as u64 + u64::from(self.body_size)
    }

    /// Where the kernel's table of places starts.
    pub fn places(&self) -> u64 {
        self.chain()
            + u64::from(self.body_size).div_ceil(BLOCK as u64) * size_of::<Bytes32>() as u64
    }

    /// The size of the whole manifest.
    pub fn total_size(&self) -> u64 {
        self.places() + u64::from(self.sections) * size_of::<Place>() as u64
    }
}

numbered! {
    /// What a [`Patch`] does with its value, which is its symbol's address plus its addend.
    Kind: u8 {
        /// Puts bits of the value into the word. The detail is the first bit to take, how many, where
        /// they go, and 1 if the value must have no others but its sign.
        Absolute = 0,
        /// The same, with the distance from the word to the value.
        Relative = 1,
        /// Points an ADRP at the value's page.
        Page = 2,
        /// Points a B or BL at the value. The detail is the place for a veneer, if that is too far.
        Call = 3,
        /// Lets the word become a branch to the place in the detail, by the static key at the value.
        Jump = 4,
        /// Among the pointers: one to code. The detail is its 16-bit constant, which is its modifier.
        Code = 5,
        /// The same, for a pointer to data.
        Data = 6,
        /// One to code, that is also signed for the address of its object. Above its constant, the
        /// detail has its offset in that.
        BoundCode = 7,
        /// The same, for a pointer to data.
        BoundData = 8,
    }
}

numbered! {
    /// When a [`Patch`] applies.
    When: u8 {
        /// Always.
        Always = 0,
        /// If the init code lies below the other. An exception table is in order of address.
        InitFirst = 1,
        /// If it does not.
        InitLast = 2,
        /// If the CPUs have Linux's first capability. Higher numbers stand for the later ones.
        Capability = 3,
    }
}

/// A change to an aligned 32-bit word, or a pointer to sign.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Patch {
    /// A [`Kind`].
    pub kind: u8,
    /// A [`When`].
    pub when: u8,
    /// An [`Area`], or an import.
    pub symbol: u16,
    /// Where it goes.
    pub place: Place,
    /// What is added to the symbol's address.
    pub addend: i32,
    /// As the kind says.
    pub detail: u32,
}

/// Where the kernel has put a module. Nothing in it is trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Request {
    /// The manifest's address, a multiple of 8.
    pub manifest: u64,
    /// Its size.
    pub size: u64,
    /// The address of each area.
    pub areas: [u64; AREAS],
    /// An array with the address of each import's `struct kernel_symbol`, or zero for a missing weak one.
    pub imports: u64,
    /// An array with the address of each copy of the per-CPU area.
    pub copies: u64,
    /// How many of those there are.
    pub copy_count: u64,
}

/// What a kernel says about its modules. Each place is the distance from the field that gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Approver {
    /// The key that approves them.
    pub key: Bytes32,
    /// Stands for its release and configuration. If it has [`Terms`], this stands for those too, and its
    /// bytes from [`EPOCH_OFFSET`] are its epoch.
    pub kernel: Bytes32,
    /// The start of its `struct kernel_symbol`s, in rodata.
    pub exports: i32,
    /// Their end.
    pub exports_end: i32,
    /// 256 bits of rodata that say, by lockdown, which capabilities the CPUs have.
    pub capabilities: i32,
    /// The size of each of a `struct kernel_symbol`'s three fields: 8 for addresses, or 4 for distances.
    pub field_size: u32,
}

/// Where in an [`Approver::kernel`] the 32-bit epoch is. An approval from an earlier one is void.
pub const EPOCH_OFFSET: usize = 28;

/// In [`Terms::flags`]: a module with a finding of the audit is not to be approved.
pub const TERMS_STRICT: u32 = 0x1;

/// What a kernel asks of a module before it is approved. Only the host reads this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Terms {
    /// `TERMS_*` bits.
    pub flags: u32,
    /// Names the revisions of xomvisor's changes to Linux and of its compiler wrapper. Zeros follow the text.
    pub revision: [u8; 64],
    /// Says what is signed and how, in words. Zeros follow the text.
    pub scheme: [u8; 64],
}
