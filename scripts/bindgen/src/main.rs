//! As much of the `wasm-bindgen` command as the builds call. The whole command also has a test runner, with an HTTP
//! server and TLS, which take most of its time to compile.

use anyhow::{Context, Result, bail};
use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<()> {
    let (mut args, mut bindgen, mut out_dir) = (std::env::args().skip(1), Bindgen::new(), None);
    bindgen.input_path(args.next().context("the first argument must be a Wasm file")?).omit_default_module_path(false);
    while let Some(flag) = args.next() {
        let mut value = || args.next().with_context(|| format!("{flag} needs a value"));
        match flag.as_str() {
            "--out-dir" => out_dir = Some(value()?),
            "--out-name" => _ = bindgen.out_name(&value()?),
            "--target" if value()? == "module" => _ = bindgen.module(true)?,
            "--no-typescript" => _ = bindgen.typescript(false),
            "--experimental-reset-state-function" => _ = bindgen.reset_state_function(true),
            "--force-enable-abort-handler" => _ = bindgen.force_enable_abort_handler(true),
            _ => bail!("{flag} is not known to scripts/bindgen; add it there"),
        }
    }
    bindgen.generate(out_dir.context("--out-dir is required")?)
}
