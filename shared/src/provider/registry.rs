//! Finds a provider's adapter.

use super::adapter::Provider;
use super::phrases::WithPhrases;
use crate::accounts::kind::ProviderKind;
use crate::accounts::providers::providers;

macro_rules! adapters {
    ($($name:ident::$kind:ident => $spec:expr,)*) => {
        impl ProviderKind {
            pub fn provider(self) -> &'static dyn Provider {
                match self {
                    $(Self::$kind => &WithPhrases(Self::$kind),)*
                }
            }

            /// The provider as it is when no error's wording is known: it goes by status and structured code alone.
            pub fn without_phrases(self) -> &'static dyn Provider {
                match self {
                    $(Self::$kind => &super::$name::$kind,)*
                }
            }
        }
    };
}

providers!(adapters);
