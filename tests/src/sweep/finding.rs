//! One thing that a sweep has found.

use std::fmt;

use super::instruction::{Set, members};
use super::kernel::Place;
use super::machine::Exception;
use super::trial::Harm;

/// A harm, and how it came about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    /// The exception, if it took one, and its place.
    pub exception: Option<(Place, Exception)>,
    /// The instruction whose input from memory was changed, if it took that.
    pub forged: Option<Place>,
    /// What came of it.
    pub harm: Harm,
    /// The registers in which the adversary's values began, with a bit for each.
    pub through: Set,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}", self.harm)?;
        if self.through != 0 {
            let names: Vec<_> = members(self.through).map(|number| format!("x{number}")).collect();
            write!(f, " through {}", names.join(" "))?;
        }
        if let Some(place) = &self.forged {
            write!(f, ", forged at {place}")?;
        }
        if let Some((place, exception)) = &self.exception {
            write!(f, ", {exception:?} at {place}")?;
        }
        Ok(())
    }
}
