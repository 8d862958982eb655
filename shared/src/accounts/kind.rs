//! Which provider an account is with.

use serde::{Deserialize, Serialize};

use super::providers::providers;

macro_rules! kinds {
    ($($name:ident::$kind:ident => $spec:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum ProviderKind {
            $($kind,)*
        }

        impl ProviderKind {
            pub(super) const NAMES: &[&str] = &[$(stringify!($name),)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($name),)*
                }
            }
        }
    };
}

providers!(kinds);
