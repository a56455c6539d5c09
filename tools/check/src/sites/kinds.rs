//! What a place that branches or signs can turn out to be.

/// What a function pointer is signed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Modifier {
    /// Its type, or for a label its function.
    Type(u16),
    /// A member with this constant, at some address.
    Member(u16),
}

/// One place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    /// A branch that authenticates.
    Branch { modifier: Modifier, is_confined: bool },
    /// A branch that does not, but can only go where constants say: a switch, or a linker's veneer.
    Fixed,
    /// Any other that does not.
    Plain { links: bool },
    /// Any other that does.
    Loose,
    /// A constant address is signed.
    Constant(u64, Modifier),
    /// A pointer is authenticated for the first modifier, and signed for the second.
    Move(Modifier, Modifier),
    /// Anything else is signed as a function pointer.
    Oracle,
    /// With one key: another is applied, or a modifier may be that of another use.
    WrongSpace,
}
