// A PLC on node-opcua, which shares no code with asyncua: node plc.js PORT FOLDER CLIENT_CERTIFICATE
// It prints each write as JSON, and takes commands as JSON lines.
const fs = require("node:fs");
const readline = require("node:readline");
const ua = require("node-opcua");

const [port, folder, clientCertificate] = process.argv.slice(2);
const tell = (event) => console.log(JSON.stringify(event));

async function main() {
  const certificates = new ua.OPCUACertificateManager({
    rootFolder: `${folder}/server`,
    automaticallyAcceptUnknownCertificate: false,
  });
  await certificates.initialize();
  await certificates.trustCertificate(fs.readFileSync(clientCertificate));
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    serverCertificateManager: certificates,
    userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${folder}/users` }),
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [ua.SecurityPolicy.Aes128_Sha256_RsaOaep],
    allowAnonymous: false,
    userManager: { isValidUser: (user, password) => user === "apc" && password === "the tests' password" },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 3 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:tests:plc");
  const state = { power: 10, temperature: 50, beat: false, status: "Good", late: 0 };

  function add(name, nodeId, dataType) {
    namespace.addVariable({
      organizedBy: space.rootFolder.objects,
      browseName: name,
      nodeId,
      dataType,
      minimumSamplingInterval: 100,
      value: {
        timestamped_get: () =>
          new ua.DataValue({
            value: { dataType, value: state[name] },
            statusCode: ua.StatusCodes[name === "temperature" ? state.status : "Good"],
            sourceTimestamp: new Date(0), // it has not changed for a long time, and is still good
          }),
        timestamped_set: (given, done) => {
          state[name] = given.value.value;
          const late = name === "power" ? state.late : 0;
          if (name === "power") {
            tell({ event: "move", value: state.power, type: ua.DataType[given.value.dataType], late });
            state.late = 0;
          }
          setTimeout(() => done(null, ua.StatusCodes.Good), late);
        },
      },
    });
  }
  add("power", "s=PLC.DB1;Power", "Float");
  add("temperature", "i=7001", "Int16");
  add("beat", "g=09087e75-8e5e-499b-954f-f2a9603db28a", "Boolean");

  server.on("request", (request) => {
    for (const { value } of request.nodesToWrite ?? []) {
      tell({ event: "write", value: value.value.value, stamped: !!(value.sourceTimestamp || value.serverTimestamp) });
    }
  });
  await server.start();
  tell({ event: "ready", certificate: server.certificateFile });
  for await (const line of readline.createInterface({ input: process.stdin })) {
    Object.assign(state, JSON.parse(line));
  }
  process.exit(0);
}

main();
