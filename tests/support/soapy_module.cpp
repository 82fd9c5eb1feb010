// A SoapySDR module, driver=jtrsim, that passes each call on to one function, which soapy.py supplies.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <stdexcept>

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using SoapySDR::Stream;

struct Call {
    const char *serial, *name;
    int direction;
    double value;  // an argument on the way in, and the result on the way out
    int flags;
    long long time_ns;
    void *data;
    long timeout_us;
    bool failed;
};

static void (*handler)(Call *) = nullptr;
extern "C" void set_handler(void (*function)(Call *)) { handler = function; }

class Simulated : public SoapySDR::Device {
    const std::string serial;
    int directions[2] = {SOAPY_SDR_TX, SOAPY_SDR_RX};  // a stream is a pointer to one of these

    Call pass(const char *name, int direction = 0, double value = 0, int flags = 0, long long time_ns = 0,
              const void *data = nullptr, long timeout_us = 0) const {
        Call call{serial.c_str(), name, direction, value, flags, time_ns, const_cast<void *>(data), timeout_us, false};
        handler(&call);
        if (call.failed) throw std::runtime_error(std::string(name) + " failed");
        return call;
    }
    static int direction(Stream *stream) { return *reinterpret_cast<int *>(stream); }

public:
    explicit Simulated(const Kwargs &args) : serial(args.at("serial")) { pass("open"); }
    ~Simulated() override { pass("close"); }

    std::string getHardwareKey() const override { return "Simulated"; }
    Kwargs getHardwareInfo() const override { return {{"fw_version", "1.0"}}; }
    size_t getNumChannels(int d) const override { return pass("channels", d).value; }
    bool getFullDuplex(int d, size_t) const override { return pass("full_duplex", d).value; }
    bool hasHardwareTime(const std::string &) const override { return pass("has_time").value; }
    long long getHardwareTime(const std::string &) const override { return pass("time").time_ns; }

    std::vector<std::string> listAntennas(int d, size_t) const override {
        if (d == SOAPY_SDR_RX) return {"RX2", "LNAH"};
        return {"TX/RX", "BAND2"};
    }
    void setAntenna(int d, size_t, const std::string &name) override { pass("set_antenna", d, 0, 0, 0, name.c_str()); }
    bool hasGainMode(int d, size_t) const override { return d == SOAPY_SDR_RX; }
    void setGainMode(int d, size_t, bool automatic) override { pass("set_agc", d, automatic); }
    Range getGainRange(int d, size_t) const override { return {0, pass("most_gain", d).value}; }
    void setGain(int d, size_t, double db) override { pass("set_gain", d, db); }
    double getGain(int d, size_t) const override { return pass("gain", d).value; }
    void setFrequency(int d, size_t, double hz, const Kwargs &) override { pass("set_carrier", d, hz); }
    double getFrequency(int d, size_t) const override { return pass("carrier", d).value; }
    void setSampleRate(int d, size_t, double hz) override { pass("set_rate", d, hz); }
    double getSampleRate(int d, size_t) const override { return pass("rate", d).value; }
    RangeList getBandwidthRange(int d, size_t) const override { return {{2e5, pass("most_bandwidth", d).value}}; }
    void setBandwidth(int d, size_t, double hz) override { pass("set_bandwidth", d, hz); }
    double getBandwidth(int d, size_t) const override { return pass("bandwidth", d).value; }

    Stream *setupStream(int d, const std::string &format, const std::vector<size_t> &, const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        return reinterpret_cast<Stream *>(&directions[d == SOAPY_SDR_RX]);
    }
    int activateStream(Stream *s, int flags, long long time_ns, size_t count) override {
        return pass("activate", direction(s), count, flags, time_ns).value;
    }
    int deactivateStream(Stream *s, int, long long) override { return pass("deactivate", direction(s)).value; }
    int readStream(Stream *s, void *const *buffers, size_t count, int &flags, long long &time_ns, long us) override {
        const Call call = pass("read", direction(s), count, 0, 0, buffers[0], us);
        flags = call.flags;
        time_ns = call.time_ns;
        return call.value;
    }
    int writeStream(Stream *s, const void *const *buffers, size_t count, int &flags, long long ns, long us) override {
        return pass("write", direction(s), count, flags, ns, buffers[0], us).value;
    }
    int readStreamStatus(Stream *s, size_t &, int &, long long &, long) override {
        return pass("status", direction(s)).value;
    }
};

static SoapySDR::KwargsList find(const Kwargs &args) { return {args}; }
static SoapySDR::Device *make(const Kwargs &args) { return new Simulated(args); }
static SoapySDR::Registry registry("jtrsim", &find, &make, SOAPY_SDR_ABI_VERSION);
