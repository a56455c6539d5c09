//! What the wrapper is asked to do.

/// What a return address is bound to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Modifier {
    /// The low 32 bits of SP and of the function's address.
    #[default]
    Function,
    /// The low 48 bits of SP and a number that no other function has. Run `xomvisor number` on the
    /// linked program.
    Number,
    /// SP alone, as compilers do it.
    Sp,
    /// The low 16 bits of SP and a 48-bit number for the function, as in PARTS.
    Parts,
}

/// How to instrument.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// What each return address is bound to.
    #[arg(long, value_enum, default_value_t)]
    pub modifier: Modifier,
    /// Use only instructions that a CPU without pointer authentication treats as NOPs.
    #[arg(long)]
    pub hint_space: bool,
    /// Let this function save its return address unsigned, as an attribute may ask.
    #[arg(long, value_name = "FUNCTION")]
    pub allow_unsigned: Vec<String>,
}

/// What is known of one translation unit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unit<'a> {
    /// Its source file, which tells its static functions from another's.
    pub name: &'a str,
    /// Whether it is compiled for BTI.
    pub bti: bool,
}

/// Where the code runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Addresses {
    /// Anywhere.
    #[default]
    Any,
    /// In the upper half of the address space, as a kernel does. No return can leave it.
    UpperHalf,
}

/// What is protected beside return addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scope {
    /// Where the code runs.
    pub addresses: Addresses,
    /// Whether every function pointer is signed for its type, and every indirect branch authenticates.
    pub branches: bool,
    /// Whether IA signs return addresses too, with modifiers that no pointer can have.
    pub one_key: bool,
}

impl Scope {
    /// The same, with indirect branches or without.
    pub fn with_branches(self, branches: bool) -> Self {
        Self { branches, ..self }
    }

    /// The same, with one key or with IB for return addresses.
    pub fn with_one_key(self, one_key: bool) -> Self {
        Self { one_key, ..self }
    }
}

impl From<Addresses> for Scope {
    fn from(addresses: Addresses) -> Self {
        Self { addresses, ..Self::default() }
    }
}
