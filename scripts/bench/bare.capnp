using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "bare", worker = (
      compatibilityDate = "2026-11-17",
      modules = [(name = "bare.mjs", esModule = embed "bare.mjs")],
      bindings = [
        (name = "UPSTREAM", fromEnvironment = "UPSTREAM"),
        (name = "BY", fromEnvironment = "BY"),
        (name = "POOL", durableObjectNamespace = "Pool"),
      ],
      durableObjectNamespaces = [(className = "Pool", uniqueKey = "bare")],
      durableObjectStorage = (inMemory = void),
    )),
    (name = "internet", network = (allow = ["local"])),
  ],
  sockets = [(name = "http", http = (), service = "bare")],
);
