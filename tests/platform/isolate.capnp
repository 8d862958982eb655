using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "isolate", worker = (
      compatibilityDate = "2026-11-17",
      modules = [
        (name = "isolate.mjs", esModule = embed "isolate.mjs"),
        (name = "index.js", esModule = embed "/index.js"),
        (name = "index_bg.wasm", wasm = embed "/index_bg.wasm"),
      ],
      bindings = [
        (name = "POOL_LINK", service = "pool"),
        (name = "VAULT", kvNamespace = "kv"),
        (name = "WAIT_UNTIL_MS", fromEnvironment = "WAIT_UNTIL_MS"),
        (name = "TIDEGATE_ADMIN_TOKEN", fromEnvironment = "TIDEGATE_ADMIN_TOKEN"),
        (name = "TIDEGATE_MASTER_KEY", fromEnvironment = "TIDEGATE_MASTER_KEY"),
      ],
    )),
    (name = "pool", external = (http = ())),
    (name = "kv", external = (http = ())),
    (name = "internet", network = (allow = ["local"])),
  ],
  sockets = [(name = "http", http = (), service = "isolate")],
);
