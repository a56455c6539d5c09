//! The rules of the audit.

/// What the audit looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flaw {
    /// The return address is stored as it arrived.
    UnsignedLr,
    /// A value is signed that came from memory the adversary can write.
    SignsLoaded,
    /// What came of an authentication is signed again, before anything has shown that it passed. Without
    /// FEAT_FPAC that gives a signature which is one known bit away from a good one.
    SignsUnchecked,
    /// The return address comes back from memory, and is used without authentication.
    UncheckedReturn,
    /// A return address is authenticated that may lie in the lower half, where it needs fewer bits.
    LowReturn,
    /// SP, to which return addresses are bound, takes a value that was in writable memory.
    LoadedSp,
    /// A branch through a register does not authenticate, and is no switch that stays in its table.
    PlainBranch,
    /// One authenticates, but with a modifier that the adversary could choose, or for the lower half too.
    WeakBranch,
    /// A function pointer is signed that is no constant, and has not just been authenticated.
    SignsAddress,
    /// In code with one key: a signature could pass for one of another use, or a task's key is applied.
    WrongModifier,
    /// Something that an exception could have changed is signed, returned to, or written to SP or VBAR_EL1.
    TrustsExposed,
    /// The same for the signing of a listed member, which C keeps in any register.
    SignsExposedMember,
    /// An exception could save the valid signature of a value that the adversary has chosen.
    ExposesSignature,
    /// Such a signature is stored, or outlasts the code that has masked exceptions.
    KeepsSignature,
    /// A signature is found to be wrong, and the code goes on without having that counted.
    UncountedFailure,
    /// Code that signs or calls could run while the CPU has a task's key.
    TaskKey,
    /// A slot of a vector table does not begin by halting for an exception that must be fatal.
    OpenVector,
    /// An authentication is not checked in the way that the entry code knows.
    LateCheck,
    /// A function can run past its end.
    FallsThrough,
}

impl Flaw {
    /// Every one.
    pub const ALL: [Self; 19] = [
        Self::UnsignedLr,
        Self::SignsLoaded,
        Self::SignsUnchecked,
        Self::UncheckedReturn,
        Self::LowReturn,
        Self::LoadedSp,
        Self::PlainBranch,
        Self::WeakBranch,
        Self::SignsAddress,
        Self::WrongModifier,
        Self::TrustsExposed,
        Self::SignsExposedMember,
        Self::ExposesSignature,
        Self::KeepsSignature,
        Self::UncountedFailure,
        Self::TaskKey,
        Self::OpenVector,
        Self::LateCheck,
        Self::FallsThrough,
    ];

    /// Whether it is a rule that only kernels from descriptor version 3, and their modules, are built to keep.
    pub fn is_about_exceptions(self) -> bool {
        matches!(
            self,
            Self::TrustsExposed
                | Self::SignsExposedMember
                | Self::ExposesSignature
                | Self::KeepsSignature
                | Self::UncountedFailure
                | Self::TaskKey
                | Self::OpenVector
                | Self::LateCheck
                | Self::FallsThrough
        )
    }

    /// A name that stays the same from release to release, and a description.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::UnsignedLr => ("unsigned-lr", "saves the return address unsigned"),
            Self::SignsLoaded => {
                ("signs-loaded", "signs a value loaded from writable memory, or a call's result")
            }
            Self::SignsUnchecked => {
                ("signs-unchecked", "signs a value whose authentication has not been checked")
            }
            Self::UncheckedReturn => {
                ("unchecked-return", "uses a return address from memory without authenticating it")
            }
            Self::LowReturn => {
                ("low-return", "accepts a return address in the lower half of the address space")
            }
            Self::LoadedSp => ("loaded-sp", "takes SP from writable memory"),
            Self::PlainBranch => {
                ("plain-branch", "branches through a register without authenticating")
            }
            Self::WeakBranch => (
                "weak-branch",
                "authenticates a branch for no fixed modifier, or in the lower half",
            ),
            Self::SignsAddress => ("signs-address", "signs a function's address that it was given"),
            Self::WrongModifier => {
                ("wrong-modifier", "uses a task's key, or a modifier that may be another use's")
            }
            Self::TrustsExposed => {
                ("trusts-exposed", "trusts a register that an exception could have changed")
            }
            Self::SignsExposedMember => (
                "signs-exposed-member",
                "signs a listed pointer that an exception could have changed",
            ),
            Self::ExposesSignature => {
                ("exposes-signature", "can fault while it has the signature of an untrusted value")
            }
            Self::KeepsSignature => {
                ("keeps-signature", "keeps the signature of an untrusted value")
            }
            Self::UncountedFailure => ("uncounted-failure", "goes on after a wrong signature"),
            Self::TaskKey => ("task-key", "can call or sign while the CPU has a task's key"),
            Self::OpenVector => {
                ("open-vector", "does not halt first for an exception that must be fatal")
            }
            Self::LateCheck => {
                ("late-check", "lets an interrupt save the result of an authentication")
            }
            Self::FallsThrough => ("falls-through", "can run past its end"),
        }
    }
}
