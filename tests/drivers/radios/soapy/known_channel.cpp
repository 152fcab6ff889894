// A SoapySDR device of four inputs that hear one plane wave from 20 degrees on a half-wavelength line.
// The wave carries the samples in `file`, repeated, or else what was written to the device's own output.
// Other keys: `log`, a file for the calls; `untimed`; `lose_at` and `lose`, an overflow; `hang_at`;
// `datagram`, the most that one read gives; `blank`, to leave the samples unwritten, for measuring speed.
// Further down, it takes on the quirks of real modules.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <chrono>
#include <complex>
#include <fstream>
#include <mutex>
#include <random>
#include <thread>

using Sample = std::complex<float>;

class KnownChannel : public SoapySDR::Device {
protected:
    SoapySDR::Kwargs keys, streamKeys;
    size_t streamed[2] = {0, 0};  // channels, by direction
    std::string ports[2][4];
    std::vector<Sample> air;
    std::mutex lock;
    std::mt19937 random;
    double rate = 0, carrier = 0, outputGain = 0;
    long long position = 0, start = 0, commandTime = 0;
    bool lost = false, sending = false;
    int handles[2] = {0, 1};

    virtual Sample gainOf(int, long long) const { return 1; }  // of an input, at a position

    long long number(const char *key) const { return keys.count(key) ? std::stoll(keys.at(key)) : -1; }
    void note(const std::string &line) const {
        if (keys.count("log")) std::ofstream(keys.at("log"), std::ios::app) << line << "\n";
    }
    static bool receives(SoapySDR::Stream *stream) { return *reinterpret_cast<int *>(stream) == SOAPY_SDR_RX; }

public:
    explicit KnownChannel(const SoapySDR::Kwargs &args) : keys(args) {
        std::ifstream file(keys["file"], std::ios::binary);
        for (Sample each; file.read(reinterpret_cast<char *>(&each), sizeof each);) air.push_back(each);
    }
    ~KnownChannel() override { note("closed"); }
    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? 4 : 1; }
    void setSampleRate(int, size_t, double wanted) override { rate = 1e3 * std::round(wanted / 1e3); }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int direction, size_t, double wanted, const SoapySDR::Kwargs &) override {
        if (wanted > 6e9) throw std::runtime_error("frequency out of range");
        carrier = wanted;
        if (direction == SOAPY_SDR_RX) note("tuned at " + std::to_string(commandTime));
    }
    double getFrequency(int, size_t) const override { return carrier; }
    void setAntenna(int direction, size_t channel, const std::string &port) override { ports[direction][channel] = port; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, 60}; }
    void setGain(int direction, size_t channel, double gain) override {
        if (direction == SOAPY_SDR_TX && channel == 0) note("output gain " + std::to_string(int(outputGain = gain)));
    }
    bool hasHardwareTime(const std::string &) const override { return !keys.count("untimed"); }
    long long getHardwareTime(const std::string &) const override { return 5000000000LL; }
    void setHardwareTime(long long time, const std::string &what) override {
        if (what == "CMD") commandTime = time;
    }
    SoapySDR::Stream *setupStream(int direction, const std::string &, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        streamed[direction] = channels.size();
        if (direction == SOAPY_SDR_RX) streamKeys = args;
        return reinterpret_cast<SoapySDR::Stream *>(&handles[direction]);
    }
    int activateStream(SoapySDR::Stream *stream, int flags, long long time, size_t) override {
        if (receives(stream)) note("started at " + std::to_string(start = flags & SOAPY_SDR_HAS_TIME ? time : 0));
        else sending = true;
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        if (!receives(stream)) sending = false, note("output stopped");
        return 0;
    }
    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t count, int &, long long, long) override {
        {
            // It takes odd amounts, and keeps a whole number of the pilot's periods of 252 samples.
            std::lock_guard<std::mutex> held(lock);
            count = std::min<size_t>(count, 1000);
            auto samples = static_cast<const Sample *>(buffers[0]);
            for (size_t n = 0; n < count && air.size() < 2520; n++) air.push_back(samples[n]);
        }
        std::this_thread::sleep_for(std::chrono::milliseconds(2));
        return int(count);
    }
    int readStream(SoapySDR::Stream *, void *const *buffers, size_t count, int &flags, long long &time, long) override {
        if (number("hang_at") >= 0 && position >= number("hang_at")) std::this_thread::sleep_for(std::chrono::seconds(30));
        if (!lost && number("lose_at") >= 0 && position >= number("lose_at")) {
            lost = true, position += number("lose");
            return SOAPY_SDR_OVERFLOW;
        }
        std::lock_guard<std::mutex> held(lock);
        if (sending && air.size() < 2520) return SOAPY_SDR_TIMEOUT;  // it has no clock, and must not outrun its output
        bool heard = !keys["file"].empty() || (sending && outputGain > 0 && air.size() == 2520);
        std::normal_distribution<float> noise(0, 0.01f);
        count = std::min<size_t>(count, keys.count("datagram") ? number("datagram") : 2000);
        if (position < 100000 && position + count >= 100000) note("read 100000");
        for (int input = 0; input < int(streamed[SOAPY_SDR_RX]) && !keys.count("blank"); input++) {
            Sample turn = std::polar(1.0f, float(M_PI * input * std::sin(20 * M_PI / 180)));
            for (size_t n = 0; n < count; n++)
                static_cast<Sample *>(buffers[input])[n] =
                    (heard ? turn * gainOf(input, position + n) * air[(position + n) % air.size()] : 0) +
                    Sample(noise(random), noise(random));
        }
        flags = keys.count("untimed") ? 0 : SOAPY_SDR_HAS_TIME;
        time = start + std::llround(position * 1e9 / rate);
        position += count;
        return int(count);
    }
};

using Names = std::vector<std::string>;

// From SoapyUHDDevice.cpp. `cable` is the port on which the antennas are.
class Usrp : public KnownChannel {
public:
    using KnownChannel::KnownChannel;
    bool hasHardwareTime(const std::string &what) const override { return what != "CMD"; }
    Names listAntennas(int direction, size_t) const override {
        return direction == SOAPY_SDR_RX ? Names{"TX/RX", "RX2"} : Names{"TX/RX"};
    }
    Sample gainOf(int input, long long) const override {
        const std::string &port = ports[SOAPY_SDR_RX][input];
        return (port.empty() ? "RX2" : port) == (keys.count("cable") ? keys.at("cable") : "RX2") ? 1 : 0;
    }
};

// From b200_impl.cpp. The host is away once for 50,000 samples, and what its frames do not hold is lost.
class B210 : public Usrp {
public:
    explicit B210(const SoapySDR::Kwargs &args) : Usrp(args) {
        long long held = 1000 * (keys.count("num_recv_frames") ? number("num_recv_frames") : 16);
        if (held < 50000) keys["lose_at"] = "30000", keys["lose"] = std::to_string(50000 - held);
    }
    std::string getHardwareKey() const override { return "B210"; }
    size_t getNumChannels(int) const override { return 2; }
    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        auto stream = Usrp::setupStream(direction, format, channels, args);
        if (streamed[0] + streamed[1] == 3) throw std::runtime_error("b200: 2 RX 1 TX and 1 RX 2 TX is not possible");
        return stream;
    }
};

// From UHD's sync.dox. A channel tuned at no set time takes a new phase, and a board on its own clock drifts.
class TwoX310s : public Usrp {
    float phases[4] = {0, 0, 0, 0};
    // Each board takes its sources from the device's arguments (x300_mb_controller.cpp). SoapyUHD's setters reach
    // the first board alone (SoapyUHDDevice.cpp).
    std::string given(const std::string &key) const { return keys.count(key) ? keys.at(key) : "internal"; }
    std::string clockSource = given("clock_source"), timeSource = given("time_source");
    bool oneTime = false;

public:
    using Usrp::Usrp;
    std::string getHardwareKey() const override { return "X310"; }
    size_t getNumChannels(int) const override { return 4; }
    Names listClockSources() const override { return {"internal", "external", "gpsdo"}; }
    Names listTimeSources() const override { return listClockSources(); }
    void setClockSource(const std::string &source) override { clockSource = source; }
    void setTimeSource(const std::string &source) override { timeSource = source; }
    void setHardwareTime(long long time, const std::string &what) override {
        if (what == "UNKNOWN_PPS" && keys.count("no_pps")) throw std::runtime_error("Board 0 gets no PPS signal.");
        if (what == "UNKNOWN_PPS") oneTime = timeSource != "internal" && given("time_source") != "internal";
        Usrp::setHardwareTime(time, what);
    }
    void setFrequency(int direction, size_t channel, double wanted, const SoapySDR::Kwargs &args) override {
        if (direction == SOAPY_SDR_RX) phases[channel] = commandTime ? 0 : 1.7f * channel * channel;
        Usrp::setFrequency(direction, channel, wanted, args);
    }
    bool hasGainMode(int, size_t channel) const override {
        if (channel > 1) throw std::runtime_error("LookupError: Path not found in tree");
        return false;
    }
    Sample gainOf(int input, long long at) const override {
        double drift = input > 1 && (clockSource == "internal" || given("clock_source") == "internal") ? 0.003 * at : 0;
        return Usrp::gainOf(input, at) * Sample(std::polar(1.0, phases[input] + drift));
    }
    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t count, int &flags, long long &time,
                   long wait) override {
        return oneTime ? Usrp::readStream(stream, buffers, count, flags, time, wait) : SOAPY_SDR_CORRUPTION;
    }
};

// From lms7_device.cpp and SoapyLMS7's Streaming.cpp.
class Lime : public KnownChannel {
public:
    using KnownChannel::KnownChannel;
    std::string getHardwareKey() const override { return "LimeSDR-USB"; }
    size_t getNumChannels(int) const override { return 2; }
    bool hasHardwareTime(const std::string &what) const override { return what.empty(); }
    Names listAntennas(int direction, size_t) const override {
        return direction == SOAPY_SDR_RX ? Names{"NONE", "LNAH", "LNAL", "LNAW"} : Names{"NONE", "BAND1", "BAND2"};
    }
    Sample gainOf(int input, long long) const override {
        const std::string &port = ports[SOAPY_SDR_RX][input];
        if (port != "LNAW" && (port == "LNAH") != (carrier >= 1.5e9)) return 0;
        bool aligned = streamKeys.count("alignPhase") && streamKeys.at("alignPhase") == "true";
        return std::polar(1.0f, aligned ? 0.0f : 2.0f * input);
    }
    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t count, int &flags, long long &time,
                   long wait) override {
        // Once the output runs, so does the clock, and a start a little ahead has passed while the inputs calibrated.
        if (sending && start) return SOAPY_SDR_TIME_ERROR;
        return KnownChannel::readStream(stream, buffers, count, flags, time, wait);
    }
};

// From bladeRF_Streaming.cpp. On two channels it has metadata only on request.
class BladeRf : public KnownChannel {
public:
    using KnownChannel::KnownChannel;
    std::string getDriverKey() const override { return "bladeRF"; }
    size_t getNumChannels(int) const override { return 2; }
    bool hasHardwareTime(const std::string &what) const override { return what.empty(); }
    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t count, int &flags, long long &time,
                   long wait) override {
        int given = KnownChannel::readStream(stream, buffers, count, flags, time, wait);
        if (streamKeys["meta"] == "meta") return given;
        if (given == SOAPY_SDR_OVERFLOW) given = KnownChannel::readStream(stream, buffers, count, flags, time, wait);
        time = 0;
        return given;
    }
};

// None is named as the real module is, which might be installed and would then search for radios.
template <class Radio> SoapySDR::Registry named(const char *name) {
    return {name, [](const SoapySDR::Kwargs &args) { return SoapySDR::KwargsList{args}; },
            [](const SoapySDR::Kwargs &args) -> SoapySDR::Device * { return new Radio(args); }, SOAPY_SDR_ABI_VERSION};
}
static SoapySDR::Registry registries[] = {
    named<KnownChannel>("known"), named<B210>("known_uhd"),       named<TwoX310s>("known_x310"),
    named<Lime>("known_lms"),     named<BladeRf>("known_blade"),
};
